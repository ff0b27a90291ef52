"""``sensor_error=`` and ``delay=``. The reference is the same environment without them."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box
from gymnasium.utils.env_checker import check_env, data_equivalence
from rails import MODES, assert_close, run

from latent_envs import System
from latent_envs.errors import InvalidInputError

IDS = [f"Latent{name}-v0" for name in ("Cartpole", "TwoCar", "Dubins", "Navigation", "Quadrotor")]


def lift(**sensing):
    """It rests at 0.5 under the action 2."""
    return System.from_equations(
        lambda x, u: [x[0] + 0.1 * (u[0] - 2.0)],
        dt=0.1,
        time="discrete",
        action_space=Box(0, 3, (1,)),
        safe={0: (0.0, 1.0)},
        starts=([0.5], [0.5]),
        **sensing,
    )


@pytest.mark.parametrize("env_id", IDS)
def test_the_error_fills_its_bound_and_changes_nothing_true(env_id):
    exact = gymnasium.make(env_id)
    bounds = np.linspace(0.0, 0.2, exact.observation_space.shape[0])
    noisy = gymnasium.make(env_id, sensor_error=bounds)
    exact.action_space.seed(0)
    pairs = [(exact.reset(seed=3), noisy.reset(seed=3))]
    for _ in range(60):
        action = 0.01 * exact.action_space.sample()
        pairs.append((exact.step(action), noisy.step(action)))
    errors = np.array([seen[0] - true[0] for true, seen in pairs])
    assert (np.abs(errors) <= bounds + 1e-12).all()
    assert (errors.max(axis=0) >= 0.7 * bounds).all()
    assert (errors.min(axis=0) <= -0.7 * bounds).all()
    for true, seen in pairs:
        assert noisy.observation_space.contains(seen[0])
        assert np.array_equal(seen[-1].pop("measurement"), seen[0])
        assert data_equivalence(seen[1:], true[1:], exact=True)


@pytest.mark.parametrize("env_id", IDS)
def test_a_delayed_action_is_the_same_action_later(env_id):
    late, prompt = gymnasium.make(env_id, delay=3), gymnasium.make(env_id)
    late.action_space.seed(0)
    rest = prompt.unwrapped.system.resting_action
    for seed in range(2):
        late.reset(seed=seed), prompt.reset(seed=seed)
        actions = [0.1 * late.action_space.sample() for _ in range(8)]
        for sent, acting in zip(actions, [rest] * 3 + actions, strict=False):
            assert data_equivalence(late.step(sent), prompt.step(acting), exact=True)
        assert np.array_equal(late.unwrapped.pending, actions[-3:])


def test_the_queue_starts_at_rest_and_holds_copies():
    env, envs = lift(delay=2).make_env(), lift().make_vec(2, delay=2)
    env.reset(seed=0), envs.reset(seed=0)
    one, both, seen = np.zeros(1, np.float32), np.zeros((2, 1), np.float32), []
    for value in (3.0, 0.0, 1.0, 2.0, 2.0):
        one[:] = both[:] = value
        seen.append([env.step(one)[0][0], *envs.step(both)[0][:, 0]])
    assert np.allclose(np.transpose(seen), [0.5, 0.5, 0.6, 0.4, 0.3])


def test_a_bad_action_is_refused_when_it_is_sent():
    env = lift(delay=2).make_env()
    env.reset(seed=0)
    with pytest.raises(InvalidInputError, match="NaN"):
        env.step(np.full(1, np.nan, np.float32))
    assert env.unwrapped.pending.ravel().tolist() == [2.0, 2.0]


def test_chosen_errors_are_clipped_to_the_bound():
    env = lift(sensor_error=0.1).make_env(sensor_noise=lambda state, rng: -state)
    assert env.reset(seed=0)[0] == pytest.approx([0.4])
    env = lift(sensor_error=0.1).make_env(sensor_noise="extreme")
    assert {round(env.reset(seed=seed)[0][0], 9) for seed in range(9)} == {0.4, 0.6}
    with pytest.raises(InvalidInputError, match="sensor_noise callable must be finite"):
        lift(sensor_error=0.1).make_env(sensor_noise=lambda state, rng: [np.nan]).reset()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("env_id", IDS[:4])
def test_the_native_vector_form_gives_the_single_episodes(env_id, mode):
    given = {"sensor_error": 0.05, "delay": 2, "max_episode_steps": 5, "disturbance": "random"}
    native = gymnasium.make_vec(env_id, 3, autoreset_mode=mode, **given)
    reference = gymnasium.make_vec(env_id, 3, "sync", {"autoreset_mode": mode}, **given)
    assert native.observation_space == reference.observation_space
    shape = (14, *native.action_space.shape)
    actions = np.random.default_rng(0).uniform(-1, 1, shape).astype(np.float32)
    assert_close(run(native, actions, [5, 6, 7]), run(reference, actions, [5, 6, 7]))


def test_a_partial_reset_leaves_the_others_measurement_and_queue():
    envs = lift(sensor_error=0.1, delay=1).make_vec(2)
    envs.reset(seed=0)
    before = envs.step([[3.0], [3.0]])[0]
    after, _ = envs.reset(options={"reset_mask": [True, False]})
    assert (after == before).ravel().tolist() == [False, True]
    assert envs.unwrapped.pending.ravel().tolist() == [2.0, 3.0]


@pytest.mark.filterwarnings("ignore:.*(Box|infinity)")
def test_copies_and_specs_keep_the_sensing():
    env = gymnasium.make(IDS[0], sensor_error=[0.1, 0.0, 0.01, 0.0], delay=2)
    check_env(env.unwrapped, skip_render_check=True)
    env.reset(seed=0), env.step([1.0])
    twins = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    for _ in range(3):
        step = env.step([-1.0])
        for twin in twins:
            assert data_equivalence(twin.step([-1.0]), step, exact=True)
    system = env.unwrapped.system
    assert gymnasium.make(env.spec).unwrapped.system == system.make_env().unwrapped.system == system
    plain = gymnasium.make(IDS[0], sensor_error=0, delay=0).unwrapped.system
    assert plain == gymnasium.make(IDS[0]).unwrapped.system != system


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("sensor_error", bad) for bad in (-0.1, np.nan, np.inf, [0.1, 0.1], "0.1", True, None)],
        *[("delay", bad) for bad in (-1, 1.5, True, "2", 10**9, None)],
        ("sensor_noise", "gaussian"),
    ],
)
def test_bad_values_are_named(name, value):
    with pytest.raises(InvalidInputError, match=name):
        gymnasium.make(IDS[0], **{name: value})
