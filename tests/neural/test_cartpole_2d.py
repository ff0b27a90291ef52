"""What the shipped ``cartpole-2d`` does on the true system."""

from itertools import product

import gymnasium
import numpy as np
import pytest

from latent_envs import certify, load_model
from latent_envs.agents import LatentLQRAgent, RandomAgent
from latent_envs.errors import ModelMismatchError
from latent_envs.systems import Cartpole
from latent_envs.wrappers import CertifiedSetMonitor, LatentLyapunovFilter, LatentObservation

CORNERS = np.array(list(product((-0.1, 0.1), repeat=4)))


def test_the_certificate_holds_with_room_on_the_papers_domains():
    model, rng = load_model("cartpole-2d"), np.random.default_rng(0)
    certificate = model.certificate
    region = certificate.function.region
    assert certificate.attractive_level / certificate.invariant_level < 0.21
    assert certify(model, "sampled", seed=7, samples=40_000).outcome == "holds"
    assert region.contains(np.array(list(product((-1.4999, 1.4999), repeat=2)))).all()
    states = rng.uniform(-0.5, 0.5, (3000, 4))
    states = states[region.contains(model.encode(states))]
    assert len(states) > 300
    for _ in range(300):
        assert certificate.domain.contains(states).all()
        states = Cartpole().step(states, model.control_rows(model.encode(states)))


def test_latent_lqr_settles_all_four_states_safely_and_within_the_bound():
    model = load_model("cartpole-2d")
    certificate, agent = (
        model.certificate,
        LatentLQRAgent(gymnasium.make("LatentCartpole-v0"), model),
    )
    states = np.vstack([CORNERS, np.random.default_rng(0).uniform(-0.1, 0.1, (16, 4))])
    first = certificate.value(states)
    for step in range(1, 3001):
        states = Cartpole().step(states, agent.predict(states)[0].astype(float))
        assert (np.abs(states[:, [0, 2]]) < [2.4, 0.5]).all()
        if step % 20 == 0:
            bound = certificate.rate**step * first + certificate.attractive_level
            assert (certificate.value(states) <= bound).all()
    assert np.abs(states).max() <= 0.05


def test_the_agent_reads_the_latent_observation_under_a_quiet_monitor():
    env = CertifiedSetMonitor(gymnasium.make("LatentCartpole-v0"), "cartpole-2d", on_exit="raise")
    env = LatentObservation(env, "cartpole-2d")
    agent, (latent, _) = LatentLQRAgent(env), env.reset(seed=0)
    for _ in range(200):
        latent, _, _, _, info = env.step(agent.predict(latent)[0])
    assert latent.shape == (2,)
    assert abs(info["state"][2]) < 0.01


@pytest.mark.parametrize("seed", [0, 1])
def test_the_filter_keeps_the_pole_up_under_random_actions(seed):
    env = CertifiedSetMonitor(
        LatentLyapunovFilter(gymnasium.make("LatentCartpole-v0"), "cartpole-2d")
    )
    agent, (state, info) = RandomAgent(env, seed=seed), env.reset(seed=seed)
    certificate = env.certificate
    for _ in range(150):
        bound = (
            certificate.rate * info["certificate_value"] + certificate.lipschitz * certificate.gamma
        )
        state, _, _, _, info = env.step(agent.predict(state)[0])
        assert info["certified"]
        assert info["certificate_value"] <= bound
        assert abs(state[2]) < 0.25
    assert info["episode_interventions"] > 50


def test_the_monitor_fires_outside_the_domain_and_on_a_push():
    env = gymnasium.make("LatentCartpole-v0", disturbance=lambda state, rng: 0.5)
    env = CertifiedSetMonitor(env, "cartpole-2d")
    assert not env.reset(options={"state": [10.0, 0.0, 0.0, 0.0]})[1]["certified"]
    assert env.reset(options={"state": np.zeros(4)})[1]["certified"]
    assert not env.step([0.0])[4]["certified"]


def test_a_random_disturbance_is_refused_or_drops_the_grade():
    env = gymnasium.make("LatentCartpole-v0", disturbance="random")
    with pytest.raises(ModelMismatchError, match="covers none"):
        LatentLyapunovFilter(env, "cartpole-2d")
    assert (
        LatentLyapunovFilter(env, "cartpole-2d", allow_mismatch=True).certificate.grade == "assumed"
    )
