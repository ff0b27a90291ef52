import copy
import time
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from function_models import integrator, wall
from gymnasium.spaces import Box
from scipy.linalg import expm
from traced_functions import FUNCTIONS, POINTS, graph_of

from latent_envs import LatentModel, SafetyFilter, load_model
from latent_envs.errors import InvalidInputError
from latent_envs.tracing.calculus import jacobian
from latent_envs.tracing.intervals import run_intervals
from latent_envs.tracing.machine import INPUTS, output_place

pytestmark = pytest.mark.slow
LIMIT = 1.0


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("width", [1e-6, 0.15])
def test_intervals_hold_values_and_slopes(name, width):
    shakes = width * np.clip(np.random.default_rng(0).uniform(-2, 2, (50, 3)), -1, 1)
    for graph in (graph_of(name), jacobian(graph_of(name), 3)):
        work, upper = graph.packed.copy(), int(graph.packed[1])
        places = np.array([output_place(work, 0, i) for i in range(len(graph.outputs))])
        for point in POINTS:
            work[INPUTS:][:3], work[INPUTS + upper :][:3] = point - width, point + width
            run_intervals(work, 0)
            values, low, high = graph(point + shakes), work[places], work[places + upper]
            assert not ((values < low) | (values > high)).any()
            assert width > 1e-6 or (high - low).max() < 0.01


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_a_saved_model_filters_as_the_functions_do(time, tmp_path):
    centre = np.array([0.3, 0.1])
    model = integrator(lambda z: np.linalg.norm(z - centre) - 0.2, size=2, time=time, gamma=1e-3)
    model.save(tmp_path / "model.safetensors")
    states, actions = np.random.default_rng(0).uniform(-1, 1, (2, 50, 2))
    loaded = load_model(tmp_path / "model.safetensors")
    ours, theirs = (SafetyFilter(item)(states, actions) for item in (model, loaded))
    assert (model.untraced, "corrected" in ours.status) == (None, True)
    assert ours.action.tolist() == theirs.action.tolist()
    assert loaded.predict(states, actions) == pytest.approx(model.predict(states, actions))


@pytest.mark.parametrize("solver", ["auto", "daqp"])
def test_an_obstacle_between_the_instants_is_seen(solver):
    # At u = 1 the eighths of the step are 0.0125 apart, and h is 1 at each of them.
    model = integrator(lambda z: 1 - 2 * np.exp(-(((z[0] - 0.056) / 1e-3) ** 2)), time="continuous")
    result = SafetyFilter(model, solver=solver)([0.0], [1.0])
    assert result.intervened
    assert 0.1 * result.action[0] < 0.056


class Wall:
    def __init__(self):
        self.place = 1.0

    def room(self, z):
        return self.place - z[0]


def test_values_that_change_later_are_seen(monkeypatch):
    array, listed, table, thing = np.ones(1), [1.0], {"at": 1.0}, Wall()
    space, number = SimpleNamespace(at=1.0), 1.0

    def rebind():
        nonlocal number
        number = 0.95

    edited, default = lambda z: 1.0 - z[0], lambda z, at=1.0: at - z[0]
    keyword, bound = lambda z, *, at=1.0: at - z[0], partial(lambda z, at: at - z[0], at=1.0)
    cases = [
        (edited, lambda: setattr(edited, "__code__", (lambda z: 0.95 - z[0]).__code__)),
        (default, lambda: setattr(default, "__defaults__", (0.95,))),
        (keyword, lambda: keyword.__kwdefaults__.update(at=0.95)),
        (bound, lambda: bound.keywords.update(at=0.95)),
        (lambda z: array[0] - z[0], lambda: array.fill(0.95)),
        (lambda z: min(listed) - z[0], lambda: listed.append(0.95)),
        (lambda z: table["at"] - z[0], lambda: table.update(at=0.95)),
        (lambda z: space.at - z[0], lambda: setattr(space, "at", 0.95)),
        (thing.room, lambda: setattr(thing, "place", 0.95)),
        (lambda z: number - z[0], rebind),
        (lambda z: LIMIT - z[0], lambda: monkeypatch.setitem(globals(), "LIMIT", 0.95)),
    ]
    for barrier, change in cases:
        shield = SafetyFilter(integrator(barrier))
        assert shield.model.untraced is None
        assert copy.deepcopy(shield)([0.9], [1.0]).action == shield([0.9], [1.0]).action
        change()
        assert shield([0.9], [1.0]).action == pytest.approx([0.05], abs=1e-6)


@pytest.mark.parametrize(
    ("barrier", "reason"),
    [
        (lambda z: wall(z) + 0 * time.time(), "uses time"),
        (lambda z: wall(z) + 0 * np.random.random(), "np.random"),  # noqa: NPY002
        (lambda z, seen=[]: seen.append(z) or wall(z), "may change a list"),
        (lambda z: wall(z) if z[0] < 5 else -4.0, "comparison"),
    ],
)
def test_what_cannot_be_traced_runs_and_says_so(barrier, reason, tmp_path):
    model = integrator(barrier, time="continuous")
    assert reason in model.untraced
    assert reason in model.certificate.assumptions[1]
    assert SafetyFilter(model)([0.9], [1.0]).action == pytest.approx([0.1], abs=1e-6)
    with pytest.raises(InvalidInputError, match=reason):
        model.save(tmp_path / "model.safetensors")


def chain(barriers, order=2, size=1, dt=0.05, time="continuous", low=-1.0, **changes):
    """Integrators in a row, and the matrix of their exact motion over a tenth of a step."""
    joint = np.eye((order + 1) * size, k=size)
    terms = (joint if time == "continuous" else expm(dt * joint))[:-size]
    model = LatentModel.from_functions(
        encode=lambda x: x,
        drift=lambda z: terms[:, :-size] @ z,
        input_matrix=lambda z: terms[:, -size:],
        barriers=barriers,
        action_space=Box(low, 1.0, (size,)),
        **{"time": time, "dt": dt, "relative_degree": order, "alpha": 2.0} | changes,
    )
    return model, expm(0.1 * dt * joint)[:-size]


def least_barrier(barriers, state, policy, push=0.0, slip=0.0, steps=400, **options):
    model, motion = chain(barriers, **options)
    shield, least, state = SafetyFilter(model), np.inf, np.array(state, float)
    for step in range(steps):
        result = shield(state, policy(step, state))
        assert result.status in ("passed", "corrected", "backup"), (step, state)
        for _ in range(10):
            state = motion @ np.append(state, result.action + push)
            state[0] += slip * 0.005
            least = min(least, *(barrier(state) for barrier in barriers))
    return least


@pytest.mark.parametrize(
    ("state", "options"),
    [
        ([0.0, 0.0], {}),
        ([-30.0, 0.0], {"alpha": 10.0}),
        ([-5.0, 0.0], {"low": -0.2, "dt": 0.2}),
        ([0.0, 0.0], {"gamma": 0.11, "push": 0.1}),
        ([0.0, 0.0], {"gamma": 0.1, "slip": 0.1}),
        ([-5.0, 0.0], {"time": "discrete", "alpha": 0.2}),
        ([-5.0, 0.0, 0.0], {"order": 3}),
    ],
)
def test_a_mass_that_is_pushed_at_a_wall_stops_just_short(state, options):
    assert -1e-12 <= least_barrier([wall], state, lambda step, x: [1.0], **options) < 0.11


@pytest.mark.parametrize(
    "barriers",
    [[wall, lambda z: z[0] + 1.0], [lambda z: 1.0 - z[0] ** 2], [lambda z: 1.0 - abs(z[0])]],
    ids=["two walls", "square", "abs"],
)
def test_every_obvious_way_to_write_a_corridor_holds(barriers):
    least = least_barrier(barriers, [0.0, 0.0], lambda step, x: [(-1.0) ** (step // 100)])
    assert -1e-12 <= least < 0.05


def test_a_mass_in_the_plane_misses_discs():
    centres = np.array([[3.0, 0.9], [3.0, -0.9], [0.0, 3.0]])
    discs = [lambda z, c=c: np.linalg.norm(z[:2] - c) - 1.0 for c in centres]

    def ram(step, x):
        return 5.0 * (centres[step // 150] - x[:2])

    assert -1e-12 <= least_barrier(discs, np.zeros(4), ram, size=2) < 0.05


def test_a_state_that_must_cross_the_wall_is_not_in_the_set():
    # 1e-4 from the wall at 0.05 m/s, it needs 12.5 m/s² to stop, and has 0.9.
    assert not chain([wall], order=3)[0].certificate.contains([1.0 - 1e-4, 0.05, -0.9])


def test_each_barrier_may_have_its_own_degree():
    barriers = [wall, lambda z: 0.5 - z[1]]
    assert least_barrier(barriers, [-3, 0], lambda step, x: [1.0], relative_degree=[2, 1]) >= -1e-12


@pytest.mark.parametrize(
    ("barrier", "degree", "message"),
    [
        (wall, 3, "enters its derivative number 2"),
        (wall, [2, 2], "one for each barrier"),
        (wall, 0, "at least 1"),
        (lambda z: np.floor(z[0]), 2, "derivatives, but .*np.floor"),
    ],
)
def test_a_wrong_degree_is_named(barrier, degree, message):
    with pytest.raises(InvalidInputError, match=message):
        chain([barrier], relative_degree=degree)
