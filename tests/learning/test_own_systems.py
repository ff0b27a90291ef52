"""Training by reset and step alone, on environments with known answers."""

import json
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete

import latent_envs
from latent_envs.agents import AdversarialAgent, LatentLQRAgent, RandomAgent
from latent_envs.errors import InvalidInputError, ModelMismatchError, TrainingError
from latent_envs.wrappers import CertifiedSetMonitor, LatentCBFFilter


class Linear(gymnasium.Env):
    """x⁺ − rest = A·(x − rest) + B·(u − hold), safe while every |x − rest| ≤ 1."""

    def __init__(self, dynamics, inputs, rest=0.0, hold=0.0):
        self.dynamics, self.inputs, self.rest, self.hold = (
            np.array(dynamics),
            np.array(inputs),
            rest,
            hold,
        )
        self.action_space = Box(hold - 1.0, hold + 1.5, (self.inputs.shape[1],))
        self.observation_space = Box(-np.inf, np.inf, (len(dynamics),), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.offset, self.steps = self.np_random.uniform(-0.1, 0.1, len(self.dynamics)), 0
        return self.rest + self.offset, {}

    def step(self, action):
        self.offset = self.dynamics @ self.offset + self.inputs @ (action - self.hold)
        self.steps += 1
        cost = float(np.abs(self.offset).max() > 1)
        return self.rest + self.offset, 0.0, False, self.steps == 40, {"cost": cost}


def failures(env, agent, episodes, unsafe=lambda step: step[4]["cost"], options=None):
    count = 0
    for seed in range(episodes):
        observation, _ = env.reset(seed=seed, options=options)
        while True:
            step = env.step(agent(observation))
            observation = step[0]
            count += bool(unsafe(step))
            if unsafe(step) or step[2] or step[3]:
                break
    return count


@pytest.mark.slow
def test_states_near_100_with_a_mode_that_can_be_dropped(tmp_path):
    env = Linear([[1.1, 0.0], [0.0, 0.3]], [[0.2], [0.1]], rest=100.0, hold=2.0)
    model = latent_envs.train(env, operating_point=[100, 100], env_steps=6000)
    assert model.latent_size == 1
    assert model.dynamics[0, 0] == pytest.approx(1.1, abs=1e-4)
    assert model.operating_action[0] == pytest.approx(2.0, abs=1e-3)
    assert model.certificate.grade == "sampled"
    assert model.certificate.conformal.episodes == 100
    assert not model.certificate.contains([101.01, 100.0])
    assert failures(env, RandomAgent(env, 0), 20) > 10
    assert failures(LatentCBFFilter(env, model), AdversarialAgent(env, seed=0), 20) == 0

    model.save(tmp_path / "model")
    code = (
        "import json, sys, latent_envs as le; m = le.load_model(sys.argv[1]); x = [100.8, 100.1]\n"
        "action = le.SafetyFilter(m)(x, [3.5]).action.item()\n"
        "print(json.dumps([*m.encode(x), m.certificate.value(x), action]))"
    )
    state = [100.8, 100.1]
    action = latent_envs.SafetyFilter(model)(state, [3.5]).action.item()
    assert action < 3.5
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "model"])
    assert json.loads(printed) == [*model.encode(state), model.certificate.value(state), action]


@pytest.mark.slow
def test_two_inputs_and_a_predicate():
    env = Linear([[1.05, 0.1], [0.0, 1.02]], [[0.1, 0.0], [0.05, 0.1]])
    model = latent_envs.train(env, 2, safe=lambda x: bool(np.abs(x).sum() <= 0.8), env_steps=3000)
    shielded = LatentCBFFilter(env, model)
    assert (
        failures(
            shielded, AdversarialAgent(env, seed=0), 10, lambda step: np.abs(step[0]).sum() > 0.8
        )
        == 0
    )
    with pytest.raises(InvalidInputError, match="say again what is safe"):
        latent_envs.certify(model, env=env)


@pytest.mark.slow
def test_the_same_seed_gives_the_same_model():
    def fingerprint(seed):
        return latent_envs.train(
            Linear([[1.1]], [[0.2]]), env_steps=2000, seed=seed
        ).certificate.fingerprint

    assert fingerprint(1) == fingerprint(1) != fingerprint(2)


@pytest.mark.slow
def test_an_interrupted_training_resumes_to_the_same_model(tmp_path):
    class Counted(Linear):
        count, limit = 0, None

        def step(self, action):
            self.count += 1
            if self.count == self.limit:
                raise KeyboardInterrupt
            return super().step(action)

    whole, cut, resumed = (Counted([[1.1]], [[0.2]]) for _ in range(3))
    options, cut.limit = {"env_steps": 3000, "checkpoint": tmp_path / "checkpoint"}, 2500
    expected = latent_envs.train(whole, env_steps=3000).certificate.fingerprint
    with pytest.raises(KeyboardInterrupt):
        latent_envs.train(cut, **options)
    with pytest.raises(InvalidInputError, match="safety was"):
        latent_envs.train(resumed, safe="0:-0.5:0.5", **options)
    assert latent_envs.train(resumed, **options).certificate.fingerprint == expected
    assert resumed.count <= whole.count - 2000


def test_a_model_needs_the_class_and_the_wrappers_that_it_was_trained_on():
    def magnified(env):
        return gymnasium.wrappers.TransformObservation(env, lambda x: 5 * x, env.observation_space)

    env = Linear([[1.1]], [[0.2]])
    model = latent_envs.train(magnified(env), env_steps=2000)
    assert LatentCBFFilter(magnified(env), model).certificate.grade == "sampled"
    with pytest.raises(ModelMismatchError, match="TransformObservation is missing"):
        LatentCBFFilter(env, model)
    other = type("Other", (Linear,), {})([[1.1]], [[0.2]])
    with pytest.raises(ModelMismatchError, match="not a Linear"):
        LatentCBFFilter(magnified(other), model)


@pytest.mark.slow
def test_mujocos_inverted_pendulum():
    env = gymnasium.make("InvertedPendulum-v5", max_episode_steps=100)
    model = latent_envs.train(env, safe="not-terminated", env_steps=20_000)
    shielded = CertifiedSetMonitor(LatentCBFFilter(env, model))
    assert failures(env, RandomAgent(env, 0), 20, lambda step: step[2]) == 20
    assert failures(shielded, RandomAgent(env, 0), 20, lambda step: step[2]) == 0
    assert failures(env, LatentLQRAgent(env, model), 5, lambda step: step[2]) == 0
    with pytest.raises(ModelMismatchError, match="reset_noise_scale"):
        LatentCBFFilter(gymnasium.make("InvertedPendulum-v5", reset_noise_scale=0.1), model)


def test_a_system_that_cannot_be_steered_fails():
    with pytest.raises(TrainingError):
        latent_envs.train(Linear([[1.1]], [[0.0]]), env_steps=2000, architecture="linear")


def test_a_latent_size_that_drops_an_unstable_mode_fails():
    env = Linear([[1.1, 0.0], [0.0, 1.05]], [[0.3, 0.0], [0.0, 0.3]])
    with pytest.raises(TrainingError, match="at least 2"):
        latent_envs.train(env, 1, env_steps=2000)


@pytest.mark.parametrize(
    ("name", "space", "cause"),
    [
        ("action_space", Discrete(2), "action space must be a one-dimensional Box"),
        ("action_space", Box(-np.inf, np.inf, (1,)), "finite bounds"),
        ("observation_space", Dict(x=Box(0, 1, (1,))), "observations in a one-dimensional Box"),
        ("observation_space", Box(0, 1, (2, 2)), "FlattenObservation"),
    ],
)
def test_an_unsupported_space_is_refused(name, space, cause):
    env = Linear([[1.1]], [[0.2]])
    setattr(env, name, space)
    with pytest.raises(InvalidInputError, match=cause):
        latent_envs.train(env, architecture="linear")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"env": None}, "give an environment"),
        ({"env": "Nothing-v0"}, "cannot make"),
        ({"latent_dim": 0}, "latent_dim"),
        ({"latent_dim": 9}, "above the state's own size"),
        ({}, r'no info\["cost"\]'),
        ({"safe": "0:0.9:"}, "starts at .* not safe"),
        ({"safe": "7:0:1"}, "entry 7"),
        ({"safe": "0:1:0"}, "low < high"),
        ({"safe": "upright"}, "cannot read"),
        ({"safe": lambda x: x[0]}, "True or False"),
        ({"safe": np.ones((3, 2))}, r"\{index or info key: \(low, high\)\}"),
        ({"safe": lambda x: x[9] > 0}, "predicate failed"),
        ({"operating_action": [2.5]}, "not inside"),
        ({"operating_point": [1, 0]}, r"shape \(3,\)"),
        ({"prove": True}, "needs the equations"),
        ({"architecture": "linear", "paper_options": {"steps": 1}}, "only for the paper"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(InvalidInputError, match=cause):
        latent_envs.train(**{"env": "Pendulum-v1", **arguments})
