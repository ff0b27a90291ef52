import copy
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from stable_baselines3.common import env_checker

from latent_envs.errors import InvalidInputError, ResetNeededError

CARTPOLE, CARS = "latent_envs:LatentCartpole-v0", "latent_envs:LatentTwoCar-v0"
both = pytest.mark.parametrize("env_id", [CARTPOLE, CARS])


# Both checkers advise a box of [−1, 1] and finite observation bounds; ours are physical.
@both
@pytest.mark.filterwarnings("ignore:.*(symmetric|infinity)")
@pytest.mark.parametrize("disturbance", ["none", "random"])
def test_both_checkers_pass(env_id, disturbance, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    check_env(gymnasium.make(env_id, disturbance=disturbance).unwrapped)
    env_checker.check_env(gymnasium.make(env_id, disturbance=disturbance))


def test_start_states():
    poles, cars = gymnasium.make(CARTPOLE), gymnasium.make(CARS)
    assert 0.09 < max(np.abs(poles.reset(seed=seed)[0]).max() for seed in range(100)) <= 0.1
    starts = np.array([cars.reset(seed=seed)[0] for seed in range(100)])
    ahead = (starts[:, 0] + 1j * starts[:, 1]) * np.exp(-1j * starts[:, 5])
    assert not starts[:, 3:5].any()
    assert 6.0 <= np.abs(ahead).min() < 6.5
    assert 11.5 < np.abs(ahead).max() <= 12.0
    assert np.abs(ahead.imag).max() < 4.5
    assert ahead.real.min() > 0.0


def test_rewards():
    env = gymnasium.make(CARTPOLE, goal=2.0)
    env.reset(options={"state": [0.0, 0.0, 0.3, 0.0]})
    state, reward, *_ = env.step([1.0])
    assert reward == pytest.approx(np.cos(state[2]) / (1.0 + (state[0] - 2.0) ** 2))
    env = gymnasium.make(CARS, disturbance="none")
    env.reset(options={"state": [3.0, 4.0, 0.0, 20.0, 0.0, 0.0]})
    assert env.step([0, 0, 0])[1] == pytest.approx(1.0 / 6.0)


def test_the_cartpole_ends_when_the_pole_is_level_and_not_when_it_is_unsafe():
    env, costs, terminated = gymnasium.make(CARTPOLE), 0.0, False
    env.reset(seed=0)
    while not terminated:
        state, _, terminated, _, info = env.step([3.0])
        costs += info["cost"]
        assert terminated == (abs(state[2]) >= np.pi / 2)
    assert info["episode_cost"] == costs > 1
    assert env.reset()[1]["episode_cost"] == 0.0


def test_the_cars_run_for_500_steps():
    env = gymnasium.make(CARS)
    env.reset(seed=0)
    ends = [env.step([0, 0, 0])[2:4] for _ in range(500)]
    assert ends == [(False, False)] * 499 + [(False, True)]


@both
def test_actions_are_clipped_and_any_array_will_do(env_id):
    env = gymnasium.make(env_id)
    high, results = env.action_space.high, []
    for action in (
        high,
        9 * high,
        high.tolist(),
        tuple(high),
        high.astype(int),
        high.astype(float),
    ):
        env.reset(seed=0)
        results.append(env.step(action))
    assert all(data_equivalence(result, results[0], exact=True) for result in results)


@both
@pytest.mark.parametrize("disturbance", ["none", "random"])
def test_a_bad_action_is_named_and_nothing_has_moved(env_id, disturbance):
    env, twin = (gymnasium.make(env_id, disturbance=disturbance).unwrapped for _ in range(2))
    high = env.action_space.high
    with pytest.raises(ResetNeededError):
        env.step(high)
    env.reset(seed=0)
    twin.reset(seed=0)
    bad = [
        (high * np.nan, "NaN"),
        (high * np.inf, "infinity"),
        (high[None], "shape"),
        ("a", "real"),
    ]
    for action, message in bad:
        with pytest.raises(InvalidInputError, match=f"action.*{message}"):
            env.step(action)
    assert data_equivalence(env.step(high), twin.step(high), exact=True)


@both
def test_what_is_returned_does_not_alias_the_state(env_id):
    env = gymnasium.make(env_id)
    start = env.reset(seed=0)[0]
    expected = env.step(env.action_space.high)[0]
    observation, info = env.reset(options={"state": start})
    start[:] = observation[:] = info["state"][:] = 1.0
    assert np.array_equal(env.step(env.action_space.high)[0], expected)


@both
def test_copies_take_the_same_steps(env_id):
    env = gymnasium.make(env_id, disturbance="random", dt=0.01)
    remade = gymnasium.make(env.spec)
    env.reset(seed=1)
    remade.reset(seed=1)
    twins = [remade, copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    expected = env.step(env.action_space.low)
    for twin in twins:
        assert data_equivalence(twin.step(env.action_space.low), expected, exact=True)


@both
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dt": 0.0}, "dt must be above 0"),
        ({"dt": np.nan}, "dt must be a finite number"),
        ({"disturbance_bound": -1.0}, "at least 0"),
        ({"disturbance": "wind"}, "disturbance"),
        ({"mass": 1.0}, "no constant 'mass'"),
    ],
)
def test_bad_arguments_are_named(env_id, arguments, message):
    with pytest.raises(InvalidInputError, match=message):
        gymnasium.make(env_id, **arguments)


@both
def test_bad_reset_options_are_named(env_id):
    env = gymnasium.make(env_id).unwrapped
    start = env.reset(seed=0)[0]
    bad = [({"state": [1]}, "shape"), ({"state": start * np.nan}, "NaN"), ({"sate": start}, "sate")]
    for options, message in bad:
        with pytest.raises(InvalidInputError, match=message):
            env.reset(options=options)
    assert np.array_equal(env.state, start)


def test_start_angles_are_wrapped():
    state, _ = gymnasium.make(CARS).reset(options={"state": [9, 0, np.pi, 0, 0, 7.0]})
    assert state[[2, 5]] == pytest.approx([-np.pi, 7.0 - 2 * np.pi])


def test_a_disturbance_callable_is_added_unclipped():
    pushed = gymnasium.make(CARTPOLE, disturbance=lambda state, rng: 5.0)
    strong = gymnasium.make(CARTPOLE, max_force=8.0)
    pushed.reset(seed=0)
    strong.reset(seed=0)
    assert np.array_equal(pushed.step([3.0])[0], strong.step([8.0])[0])


@both
@pytest.mark.parametrize(("value", "message"), [([1, 2, 3], "shape"), (None, "real numbers")])
def test_a_bad_disturbance_is_named(env_id, value, message):
    env = gymnasium.make(env_id, disturbance=lambda state, rng: value)
    env.reset(seed=0)
    with pytest.raises(InvalidInputError, match=f"disturbance.*{message}"):
        env.step(env.action_space.high)


def test_the_random_disturbance_fills_its_disc():
    env = gymnasium.make(CARS, disturbance="random", disturbance_bound=2.0)
    path = [env.reset(seed=0)[0]] + [env.step([0, 0, 0])[0] for _ in range(400)]
    speeds = np.hypot(*np.diff(path, axis=0)[:, :2].T) / 0.02
    assert 1.95 < speeds.max() <= 2.0
    assert speeds.mean() == pytest.approx(4.0 / 3.0, abs=0.08)
