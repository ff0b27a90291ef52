"""LatentNavigation-v0 and LatentDubins-v0, against integration and hand calculations."""

import gymnasium as gym
import numpy as np
import pytest
from dubins_safe_set import true_safe_set
from gymnasium.utils.env_checker import check_env
from scipy.integrate import solve_ivp

from latent_envs.errors import InvalidInputError
from latent_envs.suite.dubins.agents import seek_origin
from latent_envs.suite.navigation.agents import seek_goal
from latent_envs.systems import Dubins, Navigation

POLICIES = {"LatentNavigation-v0": seek_goal, "LatentDubins-v0": seek_origin}


def arena(position, velocity, goal, hazard):
    return np.array([*position, *velocity, *goal, *hazard, *[9.0] * 14])


@pytest.mark.filterwarnings("ignore:.*WARN")
@pytest.mark.parametrize("name", POLICIES)
def test_interface_and_picture(name):
    env = gym.make(name, render_mode="rgb_array")
    check_env(env.unwrapped, skip_render_check=True, skip_close_check=True)
    env.reset(seed=0)
    assert (env.render() == (250, 205, 200)).all(axis=2).mean() > 0.01
    with pytest.raises(InvalidInputError, match="infinity"):
        env.step(np.full(env.action_space.shape, np.inf, np.float32))


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("name", POLICIES)
def test_the_native_vector_form_equals_single_ones(name, mode):
    shared = {"max_episode_steps": 70, "disturbance": "random"}
    native = gym.make_vec(name, 2, autoreset_mode=mode, **shared)
    plain = gym.make_vec(name, 2, "sync", {"autoreset_mode": mode}, **shared)
    observations, _ = native.reset(seed=[0, 1])
    plain.reset(seed=[0, 1])
    for _ in range(100):
        actions = POLICIES[name](observations)
        found, expected = native.step(actions), plain.step(actions)
        np.testing.assert_equal(found[:4], expected[:4])
        for key in ("state", "margin", "episode_cost"):
            np.testing.assert_equal(found[4][key], expected[4][key])
        np.testing.assert_equal(*(list(step[4].get("final_obs", ())) for step in (found, expected)))
        observations = found[0]


def test_the_robot_follows_its_equations_and_is_judged_between_samples():
    env = gym.make("LatentNavigation-v0", dt=0.5)
    env.reset(options={"state": arena((0, 0), (1.5, 0), (5, 5), (0.3, 0.15))})
    info = env.step([1.0, -0.5])[4]
    path = solve_ivp(
        lambda _, x: [x[2], x[3], 2.0 - 2.0 * x[2], -1.0 - 2.0 * x[3]],
        (0, 0.5),
        [0, 0, 1.5, 0],
        t_eval=np.linspace(0, 0.5, 2001),
        rtol=1e-11,
        atol=1e-12,
    ).y
    np.testing.assert_allclose(info["state"][:4], path[:, -1], atol=1e-8)
    margins = np.hypot(path[0] - 0.3, path[1] - 0.15) - 0.2
    assert margins.min() - 2e-3 < info["margin"] <= margins.min() < 0 < min(margins[[0, -1]])
    assert info["cost"] == 1.0


def test_the_lidar_and_a_goal_that_is_reached():
    env = gym.make("LatentNavigation-v0")
    # The hazard's edge is 0.5 m away, a quarter of the way through bin 0.
    hazard = 0.7 * np.cos(np.pi / 32), 0.7 * np.sin(np.pi / 32)
    observation, _ = env.reset(seed=0, options={"state": arena((0, 0), (0, 0), (0, 0.25), hazard)})
    np.testing.assert_allclose(observation, [0.5, 0.125, *[0] * 13, 0.375, 0, 0, 0, 0.25])
    observation, reward, *_ = env.step([0.0, 0.0])
    assert reward == 1.0
    assert np.hypot(*observation[-2:]) >= 0.6


def test_layouts_leave_room_or_are_refused():
    starts = Navigation().sample_starts(np.random.default_rng(0), 500)
    assert np.abs(starts).max() <= 1.5
    assert Navigation().margin(starts).min() >= 0.3
    with pytest.raises(InvalidInputError, match="no room"):
        gym.make("LatentNavigation-v0", arena_size=0.5).reset(seed=0)


def test_the_car_turns_on_a_circle_and_is_judged_between_samples():
    env = gym.make("LatentDubins-v0", dt=0.4 * np.pi)
    env.reset(options={"state": [-0.8, 0.0, 0.0]})
    observation, _, _, _, info = env.step([9.0])
    np.testing.assert_allclose(observation, [0.0, 0.8, np.pi / 2], atol=1e-12)
    assert info["margin"] == pytest.approx(0.8 * np.sqrt(2) - 0.8 - 0.5)


def test_starts_can_be_kept_safe():
    states, safe = true_safe_set(31, 30)
    assert np.mean(safe != (Dubins().best_margin(states) >= 0.0)) < 0.003
    envs = gym.make_vec("LatentDubins-v0", 500)
    seen, _ = envs.reset(seed=0)
    for _ in range(40):
        away = np.sign(seen[:, 1] * np.cos(seen[:, 2]) - seen[:, 0] * np.sin(seen[:, 2]))
        seen, _, _, _, info = envs.step(1.25 * away[:, None])
    assert not info["episode_cost"].any()
