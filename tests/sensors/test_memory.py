"""Whoever follows an episode knows the actions in flight. The environment's queue is the truth."""

import copy

import gymnasium
import numpy as np
import pytest
from gymnasium.wrappers import Autoreset, TransformAction
from rails import MODES, assert_close, run

from latent_envs import SafetyFilter, wrappers
from latent_envs.agents import SafePolicy
from latent_envs.errors import CertificateExitWarning, ResetNeededError, WrapperOrderError
from latent_envs.tasks.memory import Memory
from latent_envs.wrappers import vector

CARS, SENSING = "LatentTwoCar-v0", {"sensor_error": 0.05, "delay": 2}


def test_a_window_holds_copies_and_is_padded_with_the_start():
    one = np.ones(1)
    memory = Memory(size=1, low=-one, high=one, resting_action=0.5 * one, delay=1, history=2)
    state, seen, sent = memory.begin(10.0 * one), np.zeros(1), np.zeros(1)
    assert state.tolist() == [10, 0, 0.5, 0.5]
    for seen[0], sent[0] in ((11.0, 0.25), (12.0, 7.0)):
        state = memory.advance(state, sent, seen)
    assert state.tolist() == [12, 1, 0.25, 1]
    assert memory.pending(state).tolist() == [[1]]


def stack(family, env, **options):
    env = family.CertifiedSetMonitor(family.LatentCBFFilter(env, **options))
    return family.LatentObservation(env, extra=lambda state: state)


def unfiltered(family, env):
    return family.LatentObservation(family.CertifiedSetMonitor(env))


def stopping(family, env):
    return family.CertifiedSetMonitor(env, on_exit="terminate")


@pytest.mark.parametrize("mode", MODES)
def test_an_episode_that_the_monitor_ends_leaves_nothing_in_flight(mode):
    envs = stopping(vector, gymnasium.make_vec(CARS, 3, autoreset_mode=mode, delay=2))
    actions = np.random.default_rng(0).uniform(-5, 5, (40, 3, 3)).astype(np.float32)
    # Each step compares the monitor's actions in flight with the environment's.
    rows = [row for step in run(envs, actions, [1, 2, 3]) for row in step[-1] if row]
    assert max(row["conjugacy_error"] for row in rows) <= 1.0 + 1e-9
    assert envs.unwrapped._steps.min() < 40


@pytest.mark.parametrize("wrap", [stack, unfiltered])
@pytest.mark.parametrize("form", ["vector_entry_point", "sync"])
@pytest.mark.parametrize("mode", MODES)
def test_the_vector_wrappers_give_the_single_ones_steps(mode, form, wrap):
    given, options = {**SENSING, "max_episode_steps": 4}, {"autoreset_mode": mode}
    singles = [lambda env: wrap(wrappers, env)]
    reference = gymnasium.make_vec(CARS, 3, "sync", options, singles, **given)
    extra = {"vector_kwargs": options} if form == "sync" else options
    envs = wrap(vector, gymnasium.make_vec(CARS, 3, form, **extra, **given))
    actions = np.random.default_rng(0).uniform(-6, 6, (12, 3, 3)).astype(np.float32)
    assert_close(run(envs, actions, [1, 2, 3]), run(reference, actions, [1, 2, 3]), 1e-9)


@pytest.mark.parametrize(
    "source", ["info", "observation", lambda env: env.unwrapped.live_measurement]
)
def test_the_wrapper_filters_with_the_environments_queue_under_autoreset(source):
    inner = Autoreset(gymnasium.make(CARS, max_episode_steps=5, **SENSING))
    env = stack(wrappers, inner, state_from=source)
    shield, core, rng = SafetyFilter(env.model), env.unwrapped, np.random.default_rng(0)
    env.reset(seed=0)
    for step in range(17):
        proposal = rng.uniform(-5, 5, 3)
        expected = shield(core.live_measurement, proposal, pending=core.pending).action
        env = copy.deepcopy(env) if step == 8 else env
        info, core = env.step(proposal)[-1], env.unwrapped
        assert np.array_equal(info["applied_action"], expected * (step % 6 != 5))
        assert info["certified"]


def test_a_step_around_the_filter_is_noticed_though_nothing_has_moved_yet():
    still = {"delay": 2, "other_speed": 0.0, "disturbance": "none"}
    env = wrappers.LatentCBFFilter(gymnasium.make(CARS, **still))
    envs = vector.LatentCBFFilter(gymnasium.make_vec(CARS, 2, **still))
    for wrapper, action in ((env, np.ones(3)), (envs, np.ones((2, 3)))):
        state = wrapper.reset(seed=0)[0]
        assert np.array_equal(wrapper.unwrapped.step(action)[0], state)
        with pytest.raises(ResetNeededError, match="stepped around"):
            wrapper.step(action)


def test_an_observer_must_know_the_actions():
    env = gymnasium.make(CARS, delay=1)
    with pytest.raises(WrapperOrderError, match="after the observer has seen it"):
        wrappers.LatentObservation(TransformAction(env, lambda u: u / 2, env.action_space))


def ram(observation):
    return np.array([0.0, -5.0, 5.0]) * np.cos(observation[2])


@pytest.mark.filterwarnings("error::latent_envs.errors.CertificateExitWarning")
def test_safe_policy_sends_what_the_wrapper_sends():
    given = {**SENSING, "max_episode_steps": 4, "autoreset_mode": "SameStep"}
    envs = vector.LatentCBFFilter(gymnasium.make_vec(CARS, 2, **given))
    policy, (seen, _), starts = SafePolicy(ram, envs.model), envs.reset(seed=0), None
    for step in range(10):
        actions = policy.predict(seen, episode_start=starts)[0]
        seen, _, _, starts, info = envs.step([ram(row) for row in seen])
        last = info["final_info"]["applied_action"] if starts.any() else 0.0
        assert np.array_equal(actions, np.where(starts[:, None], last, info["applied_action"]))
        actions[:] = 0.0
        if step == 1:
            starts = np.array([True, False])
            seen, _ = envs.reset(options={"reset_mask": starts})
    seen, _ = envs.reset(seed=1)
    with pytest.warns(CertificateExitWarning, match="call reset"):
        policy(seen)
    policy.reset()
    assert np.array_equal(policy(seen), envs.step([ram(row) for row in seen])[-1]["applied_action"])
