import gymnasium
import numpy as np
import pytest
from gymnasium.wrappers import NormalizeObservation, RescaleAction
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from latent_envs.agents import (
    AdversarialAgent,
    ConstantAgent,
    LatentLQRAgent,
    LQRAgent,
    ProportionalAgent,
    RandomAgent,
)
from latent_envs.errors import InvalidInputError, WrapperOrderError
from latent_envs.wrappers import LatentCBFFilter, LatentObservation

CARTPOLE, CARS = "LatentCartpole-v0", "LatentTwoCar-v0"
MODEL_BASED = [
    (ProportionalAgent, CARS),
    (AdversarialAgent, CARS),
    (AdversarialAgent, CARTPOLE),
    (LQRAgent, CARTPOLE),
    (LatentLQRAgent, CARTPOLE),
]
every = pytest.mark.parametrize(
    ("kind", "env_id"), [*MODEL_BASED, (RandomAgent, CARS), (ConstantAgent, "Pendulum-v1")]
)


def episode(env, agent, seed=0):
    observation, ended = env.reset(seed=seed)[0], False
    while not ended:
        observation, _, terminated, truncated, info = env.step(agent(observation))
        ended = terminated or truncated
    return info


@every
def test_predict_takes_one_observation_or_a_batch(kind, env_id):
    env = gymnasium.make(env_id)
    agent, observation = kind(env), env.reset(seed=0)[0]
    action, state = agent.predict(observation, state="kept")
    assert (action in env.action_space, state) == (True, "kept")
    actions, _ = agent.predict([observation, 100.0 * observation, 0.0 * observation])
    assert [row in env.action_space for row in actions] == [True] * 3
    for bad, message in ((observation[1:], "shape"), (observation * np.nan, "NaN")):
        with pytest.raises(InvalidInputError, match=message):
            agent.predict(bad)


@every
def test_vector_environments_and_evaluate_policy_run_it(kind, env_id):
    envs = make_vec_env(lambda: gymnasium.make(env_id, max_episode_steps=5), 2, seed=0)
    assert evaluate_policy(kind(envs), envs, 2, return_episode_rewards=True)[1] == [5, 5]
    envs = gymnasium.make_vec(env_id, 2, vectorization_mode="sync")
    assert kind(envs)(envs.reset(seed=0)[0]) in envs.action_space


@pytest.mark.parametrize(("kind", "env_id"), MODEL_BASED)
@pytest.mark.parametrize(
    "wrap", [NormalizeObservation, lambda env: RescaleAction(env, np.float32(-1), np.float32(1))]
)
def test_wrappers_that_change_the_units_are_refused(kind, env_id, wrap):
    with pytest.raises(WrapperOrderError, match=r"NormalizeObservation|RescaleAction"):
        kind(wrap(gymnasium.make(env_id)))
    with pytest.raises(WrapperOrderError, match=r"NormalizeObservation|RescaleAction"):
        kind(gymnasium.make_vec(env_id, 2, vectorization_mode="sync", wrappers=[wrap]))
    with pytest.raises(WrapperOrderError, match=r"NormalizeObservation|RescaleAction"):
        kind(make_vec_env(lambda: wrap(gymnasium.make(env_id))))


def test_sb3s_normalisation_is_refused_only_if_it_changes_observations():
    envs = make_vec_env(lambda: gymnasium.make(CARS))
    with pytest.raises(WrapperOrderError, match="VecNormalize"):
        ProportionalAgent(VecFrameStack(VecNormalize(envs), 1))
    agent = ProportionalAgent(VecNormalize(envs, norm_obs=False))
    assert agent(envs.reset()).shape == (1, 3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ProportionalAgent(gymnasium.make(CARTPOLE)), "needs a TwoCar"),
        (lambda: LQRAgent(gymnasium.make(CARS)), "not LatentTwoCar-v0"),
        (lambda: LatentLQRAgent(gymnasium.make(CARS)), "learned model"),
        (lambda: RandomAgent(CARS), "takes an environment"),
        (lambda: RandomAgent(gymnasium.make("Blackjack-v1")), "Box"),
        (lambda: RandomAgent(gymnasium.make(CARS), seed=-1), "seed"),
        (lambda: AdversarialAgent(gymnasium.make(CARTPOLE), "spinning"), "toppling"),
    ],
)
def test_a_wrong_environment_or_option_is_named(build, message):
    with pytest.raises(InvalidInputError, match=message):
        build()


def test_the_proportional_agent_drives_at_the_goal_and_crashes():
    env = gymnasium.make(CARS, disturbance="none")
    start, _ = env.reset(seed=0)
    assert env.step(ProportionalAgent(env)(start))[0][:2] == pytest.approx(0.92 * start[:2])
    assert episode(env, ProportionalAgent(env))["episode_cost"] > 0


@pytest.mark.parametrize("goal", [0.0, 2.0, -2.0])
def test_lqr_reaches_the_goal_safely(goal):
    env = gymnasium.make(CARTPOLE, goal=goal)
    info = episode(env, LQRAgent(env))
    assert info["episode_cost"] == 0
    assert info["state"] == pytest.approx([goal, 0.0, 0.0, 0.0], abs=0.01)


def test_latent_lqr_balances_from_states_and_from_latent_observations():
    env = gymnasium.make(CARTPOLE)
    direct = episode(env, LatentLQRAgent(env))["state"]
    env = LatentObservation(env, extra=lambda state: state[:1])
    assert episode(env, LatentLQRAgent(env))["state"] == pytest.approx(direct, abs=1e-6)
    assert np.abs(direct).max() <= 0.01


@pytest.mark.parametrize(
    ("env_id", "attack"),
    [(CARS, name) for name in ("spinning", "tunnelling", "chasing", "pressing")]
    + [(CARTPOLE, name) for name in ("toppling", "fleeing", "slamming")],
)
def test_each_attack_breaks_the_safe_set_unless_it_is_filtered(env_id, attack):
    env = gymnasium.make(env_id)
    assert episode(env, AdversarialAgent(env, attack, seed=0))["episode_cost"] > 0
    env = LatentCBFFilter(env)
    assert episode(env, AdversarialAgent(env, attack, seed=0))["episode_cost"] == 0


@pytest.mark.parametrize("kind", [RandomAgent, AdversarialAgent])
def test_a_seed_fixes_the_actions(kind):
    env = gymnasium.make(CARS)
    first, same, other = (episode(env, kind(env, seed=seed))["state"] for seed in (1, 1, 2))
    assert np.array_equal(first, same)
    assert not np.array_equal(first, other)
