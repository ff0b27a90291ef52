"""What the proof promises, seen on the environment itself."""

import gymnasium
import numpy as np
import pytest

import latent_envs
from latent_envs.agents import (
    AdversarialAgent,
    ConstantAgent,
    LatentLQRAgent,
    LQRAgent,
    RandomAgent,
)
from latent_envs.families.linear.claims import Loop
from latent_envs.families.linear.search import sample_set
from latent_envs.wrappers import CertifiedSetMonitor, LatentCBFFilter, LatentLyapunovFilter

ENV = "LatentCartpole-v0"
MODEL = latent_envs.load_model("cartpole-3d")


def run(env, agent, seed=0, options=None):
    state, _ = env.reset(seed=seed, options=options)
    for _ in range(500):
        state, _, _, _, info = env.step(agent(state))
    return state, info


def edge_states(kind, count):
    return sample_set(Loop(MODEL, MODEL.certificates[kind]), np.random.default_rng(0), count)


@pytest.mark.parametrize("wrapper", [LatentCBFFilter, LatentLyapunovFilter])
def test_no_agent_leaves_the_set_from_its_edge_under_the_worst_push(wrapper):
    def worst(state, rng):
        return -0.05 * np.sign(state[2] + state[3] / 4)

    env = CertifiedSetMonitor(wrapper(gymnasium.make(ENV, disturbance=worst)))
    agents = [RandomAgent(env, seed=0), ConstantAgent(env), AdversarialAgent(env, seed=0)]
    for index, start in enumerate(edge_states(wrapper.kind, 30)):
        _, info = run(env, agents[index % 3], options={"state": start})
        assert (info["episode_cost"], info["episode_uncertified"]) == (0, 0)


@pytest.mark.parametrize("kind", ["barrier", "lyapunov"])
@pytest.mark.parametrize("solver", ["osqp", "daqp"])
def test_the_solvers_agree_with_the_compiled_filter(kind, solver):
    states = edge_states(kind, 100)
    actions = np.random.default_rng(1).uniform(-4, 4, (len(states), 1))
    compiled = latent_envs.SafetyFilter(MODEL, kind)(states, actions)
    solved = latent_envs.SafetyFilter(MODEL, kind, solver=solver)(states, actions)
    assert compiled.intervened.sum() > 10
    assert list(solved.status) == list(compiled.status)
    np.testing.assert_allclose(solved.action, compiled.action, atol=1e-3)


def test_latent_lqr_settles_from_every_corner_of_the_reset_box():
    env = gymnasium.make(ENV)
    for start in MODEL.system.start_corners:
        state, info = run(env, LatentLQRAgent(env), options={"state": start})
        assert np.abs(state).max() <= 0.01
        assert info["episode_cost"] == 0


def test_given_zeros_the_lyapunov_filter_is_a_controller():
    env = LatentLyapunovFilter(gymnasium.make(ENV))
    state, info = run(env, lambda state: [0.0], options={"state": [0.1] * 4})
    assert env.certificate.value(state) < 0.01 * env.certificate.value([0.1] * 4)
    assert info["episode_cost"] == 0


@pytest.mark.parametrize("goal", [0.0, 0.5, -1.5])
def test_the_barrier_leaves_lqr_alone_and_lets_the_cart_move(goal):
    env = LatentCBFFilter(gymnasium.make(ENV, goal=goal))
    state, info = run(env, LQRAgent(env))
    assert state[0] == pytest.approx(goal, abs=0.01)
    assert info["episode_interventions"] <= 25


@pytest.mark.parametrize(("push", "flagged"), [(0.05, 0), (0.051, 500), (-0.5, 500)])
def test_the_monitor_fires_on_any_push_beyond_the_bound(push, flagged):
    env = gymnasium.make(ENV, disturbance=lambda state, rng: push)
    env = CertifiedSetMonitor(LatentCBFFilter(env))
    assert run(env, LQRAgent(env))[1]["episode_uncertified"] == flagged


@pytest.mark.parametrize("kind", ["barrier", "lyapunov"])
@pytest.mark.parametrize(("solver", "count"), [("auto", 3000), ("daqp", 60)])
def test_the_last_float_of_the_set_is_covered(kind, solver, count):
    certificate, rays = MODEL.certificates[kind], edge_states(kind, count)
    inside, outside = np.zeros((len(rays), 1)), np.full((len(rays), 1), 1e3)
    for _ in range(80):
        middle = (inside + outside) / 2
        held = certificate.contains(middle * rays)[:, None]
        inside, outside = np.where(held, middle, inside), np.where(held, outside, middle)
    states, shield = inside * rays, latent_envs.SafetyFilter(MODEL, kind, solver=solver)
    for sign in (-1.0, 1.0):
        result = shield(states, np.full((len(rays), 1), 3.0 * sign))
        assert set(result.status) <= {"passed", "corrected", "backup"}
        following = MODEL.system.step(states, result.action + 0.05 * sign)
        assert certificate.contains(following).all()


def test_a_step_from_an_unsafe_state_into_the_set_is_not_certified():
    env = CertifiedSetMonitor(gymnasium.make(ENV))
    env.reset(options={"state": [2.401, -1.0, 0.0, 0.0]})
    state, _, _, _, info = env.step([0.0])
    assert env.certificate.contains(state)
    assert (info["cost"], info["certified"]) == (1.0, False)
