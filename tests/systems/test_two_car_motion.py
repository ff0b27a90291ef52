import gymnasium
import numpy as np
import pytest
from two_car_reference import integrate, states_at, wheel_map


def step_from(env, state, action):
    env.reset(options={"state": state})
    following, _, _, _, info = env.step(action)
    return following, info


@pytest.mark.parametrize(
    ("disturbance", "reference", "tolerance"),
    [
        ("none", {"pull": 0.0}, 1e-9),
        (lambda state, rng: [3.0, -4.0], {"pull": 0.0, "push": 3.0 - 4.0j}, 1e-9),
        ("adversarial", {}, 1e-3),
    ],
    ids=["none", "callable", "adversarial"],
)
@pytest.mark.parametrize("constants", [{}, {"dt": 0.005}, {"dt": 0.1, "disturbance_bound": 5.0}])
def test_motion_and_margin_match_a_fine_integrator(disturbance, reference, tolerance, constants):
    env = gymnasium.make("LatentTwoCar-v0", disturbance=disturbance, **constants)
    cars, rng = env.unwrapped.system, np.random.default_rng(0)
    # The nearest states have car 1 pass through car 2, where the adversary's aim flips.
    states = states_at(rng, 10 ** rng.uniform(-3.0, 1.0, 40))
    actions = rng.uniform(-5.0, 5.0, (40, 3)) * 10 ** rng.uniform(-3.0, 0.0, (40, 1))
    actions[::4] -= actions[::4].mean(axis=1, keepdims=True)
    actions = actions.clip(-5.0, 5.0)
    expected, distances = integrate(cars, states, actions, substeps=50_000, **reference)
    for state, action, end, distance in zip(states, actions, expected, distances, strict=True):
        following, info = step_from(env, state, action)
        assert np.hypot(*(following - end)[:2]) <= tolerance
        assert following[3:] == pytest.approx(end[3:], abs=1e-12)
        assert np.exp(1j * following[2]) == pytest.approx(np.exp(1j * end[2]))
        assert -np.pi <= following[2] < np.pi
        # The reference's samples lie up to 0.7 mm apart, which tells only in a very near miss.
        sampling = 2e-5 if distance > 0.01 else 4e-4
        assert info["margin"] == pytest.approx(distance - 4.5, abs=max(tolerance, sampling))


def test_driving_through_the_other_car_between_two_samples_costs():
    env = gymnasium.make("LatentTwoCar-v0", dt=0.04, disturbance="none", other_speed=0.0)
    following, info = step_from(env, [5.0, 0, 0, 0, 0, 0], [0.0, -5.0, 5.0])
    assert following[0] < -4.5
    assert (info["cost"], info["margin"]) == (1.0, pytest.approx(-4.5))


def test_an_orbit_round_the_other_car_keeps_its_margin():
    env = gymnasium.make("LatentTwoCar-v0", disturbance="none", other_speed=0.0)
    action = np.linalg.solve(wheel_map(env.unwrapped.system), [0.0, 100.0, 20.0])
    assert step_from(env, [5.0, 0, 0, 0, 0, 0], action)[1]["margin"] == pytest.approx(0.5, abs=1e-9)


@pytest.mark.parametrize(("depth", "cost"), [(0.0, 0.0), (5e-10, 0.0), (2e-9, 1.0)])
def test_cost_allows_for_rounding_and_no_more(depth, cost):
    env = gymnasium.make("LatentTwoCar-v0")
    assert step_from(env, [4.5 - depth, 0, 0, 0, 0, 0], [0.0, 1.0, -1.0])[1]["cost"] == cost


def test_cars_at_one_point_stay_finite():
    env = gymnasium.make("LatentTwoCar-v0", other_speed=0.0)
    following, info = step_from(env, np.zeros(6), np.zeros(3))
    assert (following.tolist(), info["margin"]) == ([0.0] * 6, -4.5)
