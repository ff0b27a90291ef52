import copy
import pickle

import gymnasium
import numpy as np
import pytest
from rails import MODES, assert_close, rows_of, run

from latent_envs import agents
from latent_envs.envs.batched import LatentVectorEnv
from latent_envs.errors import InvalidInputError, ResetNeededError

CARS, CARTPOLE = "LatentTwoCar-v0", "LatentCartpole-v0"


def gust(state, rng):
    return state[0] + rng.normal()


def crosswind(state, rng):
    return rng.normal(size=2) * np.cos(state[2])


def random_actions(envs, steps):
    """Some lie outside the box."""
    high = envs.action_space.high
    return np.random.default_rng(0).uniform(-1.2 * high, 1.2 * high, (steps, *high.shape))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        (CARTPOLE, {}),
        (CARTPOLE, {"disturbance": "random", "goal": 1.0, "pole_mass": 0.1}),
        (CARTPOLE, {"disturbance": gust}),
        (CARS, {}),
        (CARS, {"disturbance": "random", "dt": 0.05}),
        (CARS, {"disturbance": "none"}),
        (CARS, {"disturbance": crosswind}),
    ],
)
def test_every_bit_equals_single_environments(env_id, arguments, mode):
    arguments = {"max_episode_steps": 55, **arguments}
    native = gymnasium.make_vec(env_id, 4, autoreset_mode=mode, **arguments)
    singles = gymnasium.make_vec(env_id, 4, "sync", {"autoreset_mode": mode}, **arguments)
    assert isinstance(native, LatentVectorEnv)
    assert native.action_space == singles.action_space
    assert native.observation_space == singles.observation_space
    actions = random_actions(native, 120)
    record = run(native, actions, [3, 1, 4, 5])
    assert_close(record, run(singles, actions, [3, 1, 4, 5]), tolerance=0.0)
    steps = [entry for entry in record if len(entry) == 5]
    assert any(entry[3].any() for entry in steps)
    assert env_id == CARS or any(entry[2].any() for entry in steps)


@pytest.mark.parametrize("env_id", [CARS, CARTPOLE])
def test_one_seed_repeats_and_gives_each_row_its_own_start(env_id):
    envs = gymnasium.make_vec(env_id, 3, disturbance="random", max_episode_steps=4)
    actions = random_actions(envs, 12)
    first = run(envs, actions, 7)
    envs.reset(seed=[1, 2, 3])
    np.testing.assert_equal(run(envs, actions, 7), first)
    assert len(np.unique(first[0][0][:, 0])) == 3
    assert not np.array_equal(envs.reset(seed=8)[0], first[0][0])


def test_the_registered_limit_is_500_steps():
    envs = gymnasium.make_vec(CARS, 1, disturbance="none")
    envs.reset(seed=0)
    assert [step for step in range(1, 503) if envs.step([[0, 0, 0]])[3][0]] == [500]


def test_start_states_one_or_a_batch():
    envs = gymnasium.make_vec(CARS, 2)
    observations, info = envs.reset(options={"state": [9, 0, 3 * np.pi / 2, 0, 0, 0]})
    np.testing.assert_allclose(observations, [[9, 0, -np.pi / 2, 0, 0, 0]] * 2)
    np.testing.assert_allclose(info["margin"], [4.5, 4.5])
    batch = np.array([[6.0, 0, 0, 0, 0, 0], [7.0, 0, 0, 0, 0, 0]])
    observations, info = envs.reset(options={"state": batch, "reset_mask": [False, True]})
    assert observations[:, 0].tolist() == [9.0, 7.0]
    assert [sorted(row) for row in rows_of(info, 2)] == [
        [],
        ["cost", "episode_cost", "margin", "state"],
    ]


def test_seeding_a_masked_reset_leaves_the_other_rows_their_randomness():
    def second_row(**reset):
        envs = gymnasium.make_vec(CARTPOLE, 2, disturbance="random")
        envs.reset(seed=0)
        envs.reset(options={"reset_mask": [True, False]}, **reset)
        return envs.step(np.zeros((2, 1)))[0][1]

    np.testing.assert_array_equal(second_row(seed=1), second_row(seed=2))


@pytest.mark.parametrize(
    ("actions", "cause"),
    [
        ([[0.0], [np.nan]], "NaN"),
        (np.array([[0.0], [np.inf]], np.float32), "infinity"),
        ([0.0, 0.0], "shape"),
        ([["a"], ["b"]], "real numbers"),
    ],
)
def test_a_bad_action_steps_nothing_and_draws_nothing(actions, cause):
    envs = gymnasium.make_vec(CARTPOLE, 2, disturbance="random")
    envs.reset(seed=0)
    twin = copy.deepcopy(envs)
    with pytest.raises(InvalidInputError, match=cause):
        envs.step(actions)
    np.testing.assert_equal(envs.step([[1], [2]]), twin.step([[1], [2]]))


@pytest.mark.parametrize(
    ("reset", "cause"),
    [
        ({"options": {"state": np.zeros((3, 4))}}, "one start state or 2"),
        ({"options": {"state": [np.nan, 0, 0, 0]}}, "NaN"),
        ({"options": {"start": 1}}, "reset option"),
        ({"options": {"reset_mask": [1, 0]}}, "booleans"),
        ({"options": {"reset_mask": [False, False]}}, "at least one"),
        ({"seed": [1]}, "one seed or 2"),
        ({"seed": -1}, "seed"),
    ],
)
def test_a_bad_reset_changes_nothing(reset, cause):
    envs = gymnasium.make_vec(CARTPOLE, 2)
    before, _ = envs.reset(seed=0)
    with pytest.raises(InvalidInputError, match=cause):
        envs.reset(**reset)
    np.testing.assert_array_equal(envs.state, before)


@pytest.mark.parametrize(
    "arguments", [{"num_envs": 0}, {"autoreset_mode": "x"}, {"max_episode_steps": 0}, {"mass": 1}]
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(InvalidInputError, match=next(iter(arguments))):
        gymnasium.make_vec(CARTPOLE, **arguments)


def test_a_reset_is_asked_for_when_one_is_needed():
    envs = gymnasium.make_vec(CARTPOLE, 2, autoreset_mode="Disabled", max_episode_steps=1)
    with pytest.raises(ResetNeededError):
        envs.step([[0], [0]])
    with pytest.raises(ResetNeededError):
        envs.reset(options={"reset_mask": [True, False]})
    envs.reset()
    envs.step([[0], [0]])
    envs.reset(options={"reset_mask": [True, False]})
    with pytest.raises(ResetNeededError, match=r"\[1\]"):
        envs.step([[0], [0]])


def test_an_overflow_is_an_error_and_not_a_safe_step():
    envs = gymnasium.make_vec(CARTPOLE, 2)
    before, _ = envs.reset(options={"state": [[0, 0, 0, 0], [0, 0, 0.1, 1e200]]})
    with pytest.raises(InvalidInputError, match="sub-environment 1"):
        envs.step([[0], [0]])
    np.testing.assert_array_equal(envs.state, before)


def test_editing_what_was_returned_changes_nothing():
    envs = gymnasium.make_vec(CARTPOLE, 2)
    envs.reset(seed=0)
    *arrays, info = envs.step([[1], [2]])
    twin = pickle.loads(pickle.dumps(envs))
    for array in (*arrays, *info.values()):
        array[...] = ~array if array.dtype == bool else 9
    np.testing.assert_equal(envs.step([[1], [2]]), twin.step([[1], [2]]))


def test_each_row_is_drawn_as_a_single_environment_would_be():
    envs = gymnasium.make_vec(CARS, 2, render_mode="rgb_array")
    states, _ = envs.reset(seed=0)
    single = gymnasium.make(CARS, render_mode="rgb_array")
    for state, frame in zip(states, envs.render(), strict=True):
        single.reset(options={"state": state})
        np.testing.assert_array_equal(frame, single.render())


def test_the_spec_makes_it_again_and_agents_find_the_goal():
    envs = gymnasium.make_vec(CARTPOLE, 3, goal=0.5, autoreset_mode="SameStep")
    envs = gymnasium.make_vec(envs.spec)
    agent, (observations, _) = agents.LQRAgent(envs), envs.reset(seed=0)
    for _ in range(400):
        observations = envs.step(agent(observations))[0]
    np.testing.assert_allclose(observations[:, 0], [0.5] * 3, atol=0.02)
