"""Gymnasium's own batching of the single wrappers is the reference for the vector ones."""

from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv
from rails import MODES, Rail, assert_close, rail_model, run, steps_of

from latent_envs import wrappers
from latent_envs.wrappers import vector

CARS, CARTPOLE = "LatentTwoCar-v0", "LatentCartpole-v0"


def shove(state, rng):
    """Now and then far above what the two cars' certificate allows."""
    return [3.0 * (rng.random() < 0.2), 0.0]


def cbf(family, env):
    env = family.CertifiedSetMonitor(family.LatentCBFFilter(env, penalty=0.25))
    return family.LatentObservation(env, extra=lambda state: state[:2])


def paper(family, env):
    return family.CertifiedSetMonitor(family.LatentCBFFilter(env, hold="ignore"))


def lyapunov(family, env):
    return family.CertifiedSetMonitor(family.LatentLyapunovFilter(env))


def watched(family, env):
    return family.CertifiedSetMonitor(env)


def planar(family, env):
    return family.PlanarVelocity(family.PlanarObservation(family.LatentCBFFilter(env)), 200.0)


def make(env_id, form, mode, single_wrappers=(), **arguments):
    arguments["max_episode_steps"] = 12
    if form == "native":
        return gymnasium.make_vec(env_id, 3, autoreset_mode=mode, **arguments)
    options = {"autoreset_mode": mode}
    return gymnasium.make_vec(env_id, 3, form, options, list(single_wrappers), **arguments)


def assert_same_runs(envs, reference, steps=40):
    assert envs.observation_space == reference.observation_space
    assert envs.action_space == reference.action_space
    high = envs.action_space.high
    actions = np.random.default_rng(1).uniform(-high, high, (steps, *high.shape)).astype(np.float32)
    record = run(envs, actions, [5, 6, 7])
    assert_close(record, run(reference, actions, [5, 6, 7]))
    return record


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("form", ["native", "sync"])
@pytest.mark.parametrize(
    ("env_id", "stack", "arguments"),
    [
        (CARS, cbf, {}),
        (CARS, cbf, {"disturbance": shove, "dt": 0.05}),
        (CARS, paper, {}),
        (CARS, watched, {}),
        (CARS, planar, {}),
        (CARTPOLE, cbf, {"disturbance": "random"}),
        (CARTPOLE, lyapunov, {}),
        (CARTPOLE, watched, {"dt": 0.02}),
    ],
)
def test_the_same_steps(env_id, stack, arguments, form, mode):
    envs = stack(vector, make(env_id, form, mode, **arguments))
    reference = make(env_id, "sync", mode, [partial(stack, wrappers)], **arguments)
    record = assert_same_runs(envs, reference)
    if stack is not watched:
        assert any(info["intervened"] for row in range(3) for info in steps_of(record, row))


@pytest.mark.parametrize("mode", MODES)
def test_subprocesses_with_wrappers_inside_or_outside(mode):
    inside = make(CARS, "async", mode, [partial(cbf, wrappers)])
    assert_same_runs(cbf(vector, make(CARS, "async", mode)), inside, steps=15)


@pytest.mark.parametrize("mode", MODES)
def test_a_vector_monitor_over_single_filters(mode):
    envs = vector.CertifiedSetMonitor(make(CARS, "sync", mode, [wrappers.LatentCBFFilter]))
    both = [wrappers.LatentCBFFilter, wrappers.CertifiedSetMonitor]
    assert_same_runs(envs, make(CARS, "sync", mode, both))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("state_from", ["info", "observation"])
def test_the_monitor_ends_only_the_episodes_that_left(mode, state_from):
    model = rail_model(state_from=state_from)

    def stack(family, env):
        env = family.CertifiedSetMonitor(env, model, on_exit="terminate")
        return family.LatentObservation(env)

    starts = (0.97, 0.0, 0.9)
    rails = SyncVectorEnv([partial(Rail, start) for start in starts], autoreset_mode=mode)
    makers = [lambda start=start: stack(wrappers, Rail(start)) for start in starts]
    record = assert_same_runs(stack(vector, rails), SyncVectorEnv(makers, autoreset_mode=mode), 80)
    terminated = np.array([entry[2] for entry in record if len(entry) == 5]).sum(axis=0)
    assert terminated[0] > 5
    assert terminated[1] == 0


@pytest.mark.parametrize("mode", MODES)
def test_the_monitor_ends_native_episodes_and_restarts_their_totals(mode):
    envs = vector.LatentCBFFilter(make(CARS, "native", mode, disturbance=shove))
    envs = vector.CertifiedSetMonitor(envs, on_exit="terminate")
    record = run(envs, np.full((60, 3, 3), [5.0, -5.0, 0.0]), 0)
    ends = [entry for entry in record if len(entry) == 5 and entry[2].any()]
    assert len(ends) > 10
    for *_, terminated, _, infos in ends:
        for row in np.flatnonzero(terminated):
            last = infos[row].get("final_info", infos[row])
            assert not last["certified"]
            assert last["episode_uncertified"] == 1
