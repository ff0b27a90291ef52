"""The filter of a recovery model, on networks that are written by hand.

In the corridor x⁺ = x + 0.1·u they give h = 20·(1 − |x|), its exact next value, and a backup that
pushes towards 0.
"""

import dataclasses
import itertools
import subprocess
import sys

import corridors
import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Discrete, MultiDiscrete

import latent_envs
from latent_envs import Certificate, SafetyFilter
from latent_envs.errors import InfeasibleError, InvalidInputError, ModelFileError
from latent_envs.families.recovery import kernels
from latent_envs.families.recovery.learning import hidden
from latent_envs.families.recovery.learning.experience import Steps
from latent_envs.families.recovery.model import RecoveryBarrier, RecoveryModel
from latent_envs.families.recovery.network import ReluNetwork
from latent_envs.models.polytope import Polytope
from latent_envs.wrappers import RolloutFilter

# So wide a spread keeps the features linear.
SPREAD = 1e4


def network(*layers):
    return ReluNetwork.from_layers((np.array(w, float), np.array(b, float)) for w, b in layers)


def corridor_model(pushes=None, margin=4.0, **fields):
    """``pushes`` are the values of u that the choices of a discrete action stand for."""
    moves = [[0.1 * push, -0.1 * push] for push in pushes or [1.0]]
    model = RecoveryModel(
        **{"action_low": [-1.0], "action_high": [1.0], **fields},
        state_from="observation",
        scaling=[[0.0], [SPREAD]],
        encoder=network(([[SPREAD, -SPREAD]], [0, 0]), ([[-20, 1], [-20, -1]], [20, 0])),
        predictor=network(
            ([[0, 0], [1, -1], *moves], [0, 0]), ([[-20, -20, 0, 0, 0]] * 2, [20, 20, 0, 0, 0])
        ),
        backup=network(([[-1e3 * SPREAD * push for push in pushes or [1.0]]], [0] * len(moves))),
    )
    return model.with_certificates(
        Certificate(
            kind="barrier",
            function=RecoveryBarrier(margin=margin),
            gamma=3.0,
            lipschitz=1.0,
            rate=1.0,
            attractive_level=1.0,
            invariant_level=1.0,
            domain=Polytope.box(np.array([-2.0]), np.array([0.93])),
            conditional=True,
        )
    )


def discrete_model():
    ends = {"action_low": np.array([-1.0]), "action_high": np.array([1.0])}
    return corridor_model([-1.0, 0.0, 1.0], choices="Discrete", **ends)


@pytest.mark.parametrize(
    ("x", "proposal", "action", "status"),
    [
        (0.5, 0.7, 0.7, "passed"),
        (0.5, 5.0, 1.0, "passed"),
        # h⁺ ≥ 4 fails, and a correction aims at h⁺ = 4.5.
        (0.74, 1.0, 0.35, "corrected"),
        (-0.84, -1.0, 0.65, "corrected"),
        (0.88, 1.0, -1.0, "backup"),
        (-0.88, 0.0, 1.0, "backup"),
        (0.94, 1.0, -1.0, "infeasible"),
        (-1.5, 1.0, 1.0, "infeasible"),
        (1e300, 1.0, -1.0, "infeasible"),
    ],
)
def test_the_action_and_status_follow_from_the_next_barrier(x, proposal, action, status):
    shield = SafetyFilter(corridor_model())
    one, batch = shield([x], [proposal]), shield([[x]] * 2, [[proposal]] * 2)
    assert one.status == batch.status[1] == status
    assert one.action[0] == batch.action[1, 0] == pytest.approx(action, abs=1e-4)
    assert one.intervened == (action != proposal)


def test_a_correction_leaves_the_entries_that_do_not_matter():
    """The second input has no effect, and the third has no range."""
    ends = {"action_low": [-1.0, -2.0, 3.0], "action_high": [1.0, 6.0, 3.0]}
    result = SafetyFilter(corridor_model([1.0, 0.0, 0.0], **ends))([0.74], [1.0, 5.5, 3.0])
    assert result.status == "corrected"
    assert result.action == pytest.approx([0.35, 5.5, 3.0], abs=1e-4)


def test_every_covered_action_clears_the_margin_on_the_true_system():
    rng = np.random.default_rng(0)
    states, proposals = rng.uniform(-0.9, 0.9, (2000, 1)), rng.uniform(-1.5, 1.5, (2000, 1))
    result = SafetyFilter(corridor_model())(states, proposals)
    reached = 20.0 * (1.0 - abs(states + 0.1 * result.action))[:, 0]
    assert reached[result.status == "passed"].min() >= 4.0 - 1e-4
    assert reached[result.status == "corrected"].min() >= 4.4 - 1e-4
    assert abs(result.action).max() <= 1.0


def test_a_state_outside_the_domain_is_never_covered():
    model = corridor_model()
    narrow = model.certificate.revised(domain=Polytope.box(np.array([-0.1]), np.array([0.1])))
    shield = SafetyFilter(model.with_certificates(narrow))
    assert shield([0.3], [0.0]).status == "uncertified"
    assert shield([0.05], [0.0]).status == "passed"


def test_a_domain_that_is_no_box_is_refused():
    model = corridor_model()
    slanted = model.certificate.revised(domain=Polytope(np.array([[2.0]]), np.array([1.0])))
    with pytest.raises(InvalidInputError, match="box of states"):
        SafetyFilter(model.with_certificates(slanted))


def test_bad_input_is_named():
    with pytest.raises(InfeasibleError):
        SafetyFilter(corridor_model(), on_infeasible="raise")([0.99], [0.0])
    with pytest.raises(InvalidInputError, match="state"):
        SafetyFilter(corridor_model())(np.array([np.nan]), np.zeros(1))
    for action in (2, 0.5, -2):
        with pytest.raises(InvalidInputError, match="Discrete"):
            SafetyFilter(discrete_model())([0.0], action)


def test_a_discrete_space_keeps_its_start_and_gives_way_to_the_safest_action():
    model = discrete_model()
    shield = SafetyFilter(model)
    assert model.action_space == Discrete(3, start=-1)
    assert shield([0.0], -1).action == -1
    assert (shield([0.75], 1).action, shield([0.75], 1).status) == (-1, "corrected")
    masks = shield.action_masks([[0.0], [0.75], [-0.85], [1.2]]).tolist()
    assert masks == [[True] * 3, [True, True, False], [False, False, True], [True, False, False]]
    assert shield([1.2], 0).status == "infeasible"
    assert model.backup_action([0.5]) == -1


def test_a_multi_discrete_action_changes_in_one_entry():
    ends = {"action_low": np.array([0.0, 5.0]), "action_high": np.array([1.0, 6.0])}
    model = corridor_model([-1.0, 1.0, -0.1, 0.1], choices="MultiDiscrete", **ends)
    assert model.action_space == MultiDiscrete([2, 2], start=[0, 5])
    assert SafetyFilter(model)([0.75], [1, 6]).action.tolist() == [0, 6]
    assert SafetyFilter(model).action_masks([0.75]).tolist() == [True, False, True, True]


def test_the_kernel_agrees_with_numpy():
    rng = np.random.default_rng(0)
    sizes = [3, 7, 9, 5]
    layers = [
        (rng.normal(size=pair), rng.normal(size=pair[1])) for pair in itertools.pairwise(sizes)
    ]
    scaling, states = rng.uniform(0.5, 2.0, (2, 3)), 10.0 * rng.normal(size=(50, 3))
    expected = 3.0 * np.arcsinh((states - scaling[0]) / scaling[1] / 3.0)
    assert kernels.state_feature_rows(scaling, states) == pytest.approx(expected, abs=1e-5)
    for index, (matrix, bias) in enumerate(layers):
        expected = (np.maximum(expected, 0.0) if index else expected) @ matrix + bias
    data = kernels.pack(scaling, np.zeros((2, 1)), False, [network(*layers)] * 3)
    assert kernels.encode_rows(data, states) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    "change",
    [
        {"scaling": [[0.0, 0.0], [1.0, 1.0]]},
        {"scaling": [[0.0], [0.0]]},
        {"action_low": [-1.0, -1.0], "action_high": [1.0, 1.0]},
        {"choices": "Discrete"},
        {"choices": "Discrete", "action_high": [1e9]},
        {"choices": "Discrete", "action_low": [0.5], "action_high": [0.5]},
        {"leaves": ((("x",), (2,), (), ()),)},
    ],
)
def test_sizes_that_would_take_a_kernel_out_of_bounds_are_refused(change):
    with pytest.raises(InvalidInputError):
        dataclasses.replace(corridor_model(), **change)


def test_an_edited_weight_is_refused(tmp_path):
    path = tmp_path / "model.safetensors"
    corridor_model().save(path)
    path.write_bytes(path.read_bytes().replace(np.float32(20).tobytes(), np.float32(99).tobytes()))
    with pytest.raises((ModelFileError, latent_envs.errors.ModelMismatchError), match="hash"):
        latent_envs.load_model(path)


@pytest.mark.slow
def test_a_saved_model_filters_without_torch(tmp_path):
    discrete_model().save(tmp_path / "model.safetensors")
    program = (
        "import sys, latent_envs;"
        "shield = latent_envs.SafetyFilter(latent_envs.load_model(sys.argv[1]));"
        "print(shield([0.75], 1).action, 'torch' in sys.modules)"
    )
    command = [sys.executable, "-c", program, str(tmp_path / "model.safetensors")]
    assert subprocess.check_output(command, text=True).split() == ["-1", "False"]


@pytest.mark.slow
def test_no_margin_is_tried_that_the_predictor_cannot_reach():
    from latent_envs.families.recovery.learning import barrier, experience, trial, workers
    from latent_envs.tasks.safety import Safety

    world = experience.World(gymnasium.make("Corridor-v0"), Safety.parse("cost"), (), None)
    model, crew = corridor_model(), workers.Workers(world, 1, print)
    assert model.certificate.value([0.1]) == pytest.approx(barrier.HIGHEST)
    assert trial.resting_value(model.tables, crew, np.random.default_rng(0)) == barrier.HIGHEST - 2


def test_a_rollout_passes_no_action_whose_plan_only_puts_a_failure_off():
    """Beyond 0.85 the floor slides outwards, so slowly that no trial sees the end."""

    class Slope(corridors.Corridor):
        def step(self, action):
            return super().step(np.array([1e-3]) if self.x[0] > 0.85 else action)

    env = RolloutFilter(Slope(), corridor_model(), allow_mismatch=True)
    env.reset(seed=0)
    places = [env.step([1.0])[0][0] for _ in range(29)]
    assert 0.8 < max(places) <= 0.85


@pytest.mark.parametrize(
    ("places", "violated", "is_blind"),
    [
        ([0.5, 1.1, 1.2], [False, True, True], False),
        ([0.5, 1.1, 0.0], [False, True, True], False),
        ([0.5, 0.0, 1.2], [False, True, True], True),
        ([0.0, 0.5, 1.2], [True, False, True], True),
    ],
)
def test_only_a_violation_that_begins_unseen_is_beyond_repair(places, violated, is_blind):
    last, zeros = np.array([False, False, True]), np.zeros((3, 1))
    steps = Steps(zeros, zeros, np.array(places)[:, None], np.array(violated), last, last, last)
    assert hidden.is_blind(corridor_model(), steps) == is_blind
