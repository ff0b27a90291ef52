"""A wrapped environment can be made again, copied, sent to a subprocess and seeded."""

import copy
import pickle
import subprocess
import sys

import gymnasium
import numpy as np
import pytest

from latent_envs import wrappers
from latent_envs.suite.two_car.scaling import goal_features
from latent_envs.wrappers import vector

CARS, CARTPOLE = "LatentTwoCar-v0", "LatentCartpole-v0"
CASES = [(family, env_id) for family in ("single", "vector") for env_id in (CARS, CARTPOLE)]

STEP_IN_A_SUBPROCESS = """
import pickle, sys
jobs = pickle.load(sys.stdin.buffer)
pickle.dump([[env.step(action) for action in actions] for env, actions in jobs], sys.stdout.buffer)
"""


def make(family, env_id):
    if family == "single":
        module, env = wrappers, gymnasium.make(env_id, disturbance="random")
    else:
        module, env = vector, gymnasium.make_vec(env_id, 2, disturbance="random")
    env = module.CertifiedSetMonitor(module.LatentCBFFilter(env, penalty=0.5), on_exit="raise")
    if env_id == CARTPOLE:
        return module.LatentObservation(env)
    return module.PlanarVelocity(module.LatentObservation(env, extra=goal_features), 200.0)


def actions_for(env):
    high = env.action_space.high
    return np.random.default_rng(0).uniform(-high, high, (40, *high.shape)).astype(np.float32)


def episode(env):
    return [env.reset(seed=4), *(env.step(action) for action in actions_for(env))]


def half_way(case):
    env = make(*case)
    episode(env)
    return env


@pytest.mark.parametrize("env_id", [CARS, CARTPOLE])
def test_the_spec_gives_the_same_wrappers_and_steps(env_id):
    env = make("single", env_id)
    again = gymnasium.make(env.spec)
    assert str(again) == str(env)
    np.testing.assert_equal(episode(again), episode(env))


@pytest.mark.parametrize("case", CASES)
def test_a_deep_copy_goes_on_alone(case):
    env = half_way(case)
    twin = copy.deepcopy(env)
    expected = [env.step(action) for action in actions_for(env)]
    np.testing.assert_equal([twin.step(action) for action in actions_for(env)], expected)


@pytest.mark.slow
def test_a_pickled_environment_goes_on_in_a_subprocess():
    jobs = [(env, actions_for(env)) for env in map(half_way, CASES)]
    command = [sys.executable, "-c", STEP_IN_A_SUBPROCESS]
    done = subprocess.run(command, input=pickle.dumps(jobs), capture_output=True, check=True)
    expected = [[env.step(action) for action in actions] for env, actions in jobs]
    np.testing.assert_equal(pickle.loads(done.stdout), expected)


@pytest.mark.parametrize("case", CASES)
def test_the_same_seed_gives_equal_info(case):
    env = make(*case)
    first, second = episode(env), episode(env)
    for (*_, info), (*_, again) in zip(first, second, strict=True):
        assert list(info) == list(again)
        # Plain equality, which NaN would fail.
        assert all(np.array_equal(info[key], again[key]) for key in info)
    assert np.any(info["episode_interventions"] > 0)
