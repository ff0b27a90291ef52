"""Faults that filters are known to have, with every solver and in both kinds of time."""

import numpy as np
import pytest
import qpsolvers
import torch
from function_models import integrator, wall
from gymnasium.spaces import Box

from latent_envs import SafetyFilter
from latent_envs.agents import SafePolicy
from latent_envs.errors import InfeasibleError, InvalidInputError

pytestmark = pytest.mark.parametrize("solver", ["auto", "osqp", "daqp"])


@pytest.fixture(params=["discrete", "continuous"])
def make(request, solver):
    def build(*barriers, on_infeasible="backup", **changes):
        model = integrator(*barriers, time=request.param, **changes)
        return SafetyFilter(model, solver=solver, on_infeasible=on_infeasible)

    return build


@pytest.mark.parametrize("scale", [1.0, 1e6, 1e-6, 1e-30, 1e30])
def test_the_correction_is_the_same_at_any_scale(make, scale):
    result = make(lambda z: scale * wall(z))([0.9], [1.0])
    assert (result.status, result.intervened) == ("corrected", True)
    assert result.action == pytest.approx([0.1], abs=1e-6)
    assert result.action.dtype == np.float32


def test_a_violation_below_the_solvers_default_tolerance_is_corrected(make):
    result = make(wall)([0.9999], [0.0005])
    assert result.status == "corrected"
    assert 0.99e-4 <= float(result.action[0]) <= 1e-4


def test_a_safe_action_is_returned_bit_for_bit(make):
    action = np.array([-0.123456789], np.float32)
    result = make(wall)([0.9], action)
    assert (result.status, result.intervened) == ("passed", False)
    assert result.action.tobytes() == action.tobytes()


def test_clipping_alone_is_no_intervention(make):
    result = make(wall)([0.0], [-7.0])
    assert (result.action[0], result.status, result.intervened) == (-1.0, "passed", False)


def test_the_box_is_part_of_the_projection(make):
    # From h = −1.5 the condition is u₁ + u₂ ≥ 1.5.
    result = make(lambda z: z[0] + z[1] - 1.5, size=2)([0.0, 0.0], [1.0, 0.0])
    assert result.action == pytest.approx([1.0, 0.5], abs=1e-6)
    assert result.action.sum(dtype=float) >= 1.5


def test_a_box_need_not_be_symmetric(make):
    shield = make(wall, action_space=Box(0.0, 2.0, (1,)))
    assert shield([-9.0], [-1.0]).action == [0.0]
    assert shield([-9.0], [3.0]).action == [2.0]
    assert shield([-0.5], [2.0]).action == pytest.approx([1.5], abs=1e-6)
    result = shield([1.5], [1.0])
    assert (result.action[0], result.status) == (pytest.approx(0.0, abs=1e-6), "infeasible")


def test_an_input_may_be_fixed_by_its_box(make):
    box = Box(np.float32([-1.0, 0.5]), np.float32([1.0, 0.5]))
    result = make(lambda z: 1.0 - z.sum(), size=2, action_space=box)([0.9, 0.0], [1.0, 1.0])
    assert result.action == pytest.approx([-0.4, 0.5], abs=1e-6)


def test_conflicting_barriers_are_infeasible(make):
    barriers = (lambda z: z[0] - 1.0, lambda z: -1.0 - z[0])
    assert make(*barriers)([0.0], [0.3]).status == "infeasible"
    for state, action in (([0.0], [0.3]), ([[0.0]], [[0.3]])):
        with pytest.raises(InfeasibleError, match="infeasible"):
            make(*barriers, on_infeasible="raise")(state, action)


def test_an_action_with_no_effect(make):
    powerless = {"input_matrix": lambda z: np.zeros((1, 1))}
    assert make(wall, **powerless)([0.9], [1.0]).status == "passed"
    result = make(wall, drift=lambda z: z + 1.0, **powerless)([0.9], [0.5])
    assert result.status == "infeasible"
    assert np.isfinite(result.action).all()


@pytest.mark.parametrize(
    ("state", "expected", "status"), [(1.5, -0.5, "uncertified"), (5.0, -1.0, "infeasible")]
)
def test_an_unsafe_state_heads_back(make, state, expected, status):
    shield = make(wall)
    result = shield([state], [1.0])
    assert (result.action[0], result.status) == (pytest.approx(expected, abs=1e-5), status)
    assert not shield.certificate.contains([state])


@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1.0, 1e12])
def test_the_certified_set_is_the_same_at_any_scale(make, scale):
    shield = make(lambda z: scale * wall(z), lambda z: z[0] + 1.0)
    assert shield([1.0001], [-1.0]).status == "uncertified"
    assert shield([1.0 + 1e-12], [-1.0]).status == "passed"
    inside = shield.certificate.contains([[1.0], [1.0 + 1e-12], [1.0 + 1e-8], [-1.1], [np.nan]])
    assert inside.tolist() == [True, True, False, False, False]


@pytest.mark.parametrize(
    ("state", "action", "message"),
    [
        ([np.nan], [0.0], "state.*NaN"),
        ([0.0], [np.inf], "action.*infinity"),
        ([[0.0], [0.0]], [[0.0], [np.nan]], r"action.*NaN at index \[1, 0\]"),
        ([0.0, 0.0], [0.0], "state.*shape"),
        ([0.0], [0.0, 0.0], "action.*shape"),
        ([[0.0], [0.0]], [0.0], "one action for each state"),
        ([0.0], ["left"], "action.*real numbers"),
    ],
)
def test_bad_input_is_named(make, state, action, message):
    with pytest.raises(InvalidInputError, match=message):
        make(wall, example_state=[0.0])(np.array(state), np.array(action))


def test_any_kind_of_array_gives_the_same_action(make):
    shield, frozen = make(wall), np.ones(1, np.float32)
    frozen.flags.writeable = False
    expected = shield([0.9], [1.0]).action
    tensor = torch.ones(1, requires_grad=True)
    for action in ([1], (1.0,), np.ones(1), np.ones(1, int), np.ones(1, ">f4"), frozen, tensor):
        assert np.array_equal(shield([0.9], action).action, expected)
        assert action[0] == 1


def test_the_condition_holds_after_the_cast_and_nothing_is_printed(make, capfd, recwarn):
    states = np.random.default_rng(0).uniform(0.1, 1.0, (100, 1))
    result = make(wall)(states, np.ones((100, 1)))
    assert (result.status == "corrected").all()
    room = 1.0 - states - result.action
    assert room.min() >= -1e-14
    assert room.max() < 1e-6
    assert capfd.readouterr() == ("", "")
    assert not recwarn


@pytest.mark.parametrize("answer", [None, np.array([2e9]), np.array([np.nan])])
def test_a_failed_solver_never_passes_the_proposal(make, solver, monkeypatch, answer):
    monkeypatch.setattr(qpsolvers, "solve_qp", lambda *arguments, **options: answer)
    # With "auto", only a barrier that cannot be traced reaches a solver.
    barrier = (lambda z: wall(z) if z[0] < 5.0 else -4.0) if solver == "auto" else wall
    result = make(barrier)([0.9], [1.0])
    assert result.status == "backup"
    assert 0.099 < result.action[0] <= 0.1


def test_safe_policy_gives_the_filters_action(solver):
    policy = SafePolicy(lambda x: [1.0], integrator(wall), solver=solver)
    assert policy([[0.9], [-5.0]]) == pytest.approx(np.array([[0.1], [1.0]]), abs=1e-6)
    assert policy.last_result.status.tolist() == ["corrected", "passed"]
