"""A grade on a system is about its equations, its limits and the disturbance that acted."""

import dataclasses
import pickle
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from toy_plugin import DoubleIntegrator

import latent_envs
from latent_envs import SafetyFilter, certify, errors
from latent_envs.envs import LatentCartpoleEnv
from latent_envs.envs.formula import FormulaEnv
from latent_envs.envs.vector import LatentCartpoleVectorEnv
from latent_envs.wrappers import CertifiedSetMonitor, LatentCBFFilter, vector

POLE, CARS, TOY = "LatentCartpole-v0", "LatentTwoCar-v0", DoubleIntegrator.env_id
FILES = Path(__file__).parents[1] / "models" / "files"
BRIEFLY = {"episodes": 19, "horizon": 3}


@pytest.fixture(scope="module")
def proved():
    return latent_envs.train(TOY, architecture="look-ahead")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("safe_limits", np.array([0.2, 2.0])),
        ("action_limit", 0.5),
        ("formula", lambda self, x, u, d: (x[0] + self.dt * x[1], x[1] + self.dt * (u[0] + d[0]))),
    ],
)
def test_a_proof_does_not_outlive_the_code_of_its_system(
    proved, name, value, tmp_path, monkeypatch
):
    proved.save(tmp_path / "model")
    assert SafetyFilter(tmp_path / "model").grade == "proved"
    monkeypatch.setattr(DoubleIntegrator, name, value)
    for model in (proved, tmp_path / "model"):
        with pytest.warns(UserWarning, match="equations of DoubleIntegrator changed"):
            assert SafetyFilter(model).grade == "assumed"


class Windy(LatentCartpoleEnv):
    def transition(self, parameters, state, action, push, following):
        return super().transition(parameters, state, action, push + 1.5, following)


def test_a_replaced_motion_is_refused_in_each_form(proved, monkeypatch):
    class WindyFormula(FormulaEnv):
        def transitions(self, parameters, states, actions, pushes):
            return super().transitions(parameters, states, actions, pushes + 0.9)

    class WindyBatch(LatentCartpoleVectorEnv):
        def transitions(self, parameters, states, actions, pushes):
            return super().transitions(parameters, states, actions, pushes + 1.5)

    patched = gymnasium.make_vec(POLE, 2)
    patched.transitions = WindyBatch(2).transitions
    for envs in (WindyBatch(2), patched):
        with pytest.raises(errors.ModelMismatchError, match="step of its own"):
            vector.LatentCBFFilter(envs)
    with pytest.raises(errors.ModelMismatchError, match="step of its own"):
        LatentCBFFilter(WindyFormula("DoubleIntegrator"), proved)
    again = dataclasses.replace(gymnasium.spec(POLE), entry_point=Windy)
    monkeypatch.setitem(gymnasium.registry, POLE, again)
    with pytest.raises(errors.ModelMismatchError, match="step of its own"):
        LatentCBFFilter(gymnasium.make(POLE))


class Kicked(gymnasium.Wrapper):
    def step(self, action):
        state, *others, info = self.env.step(action)
        self.unwrapped.live_state = state = state + np.array([0.0, 0.01])
        return state.copy(), *others, {**info, "state": state.copy()}


class Stricter(gymnasium.Wrapper):
    def step(self, action):
        *others, info = self.env.step(action)
        return *others, {**info, "cost": 1.0}


class Logged(gymnasium.Wrapper):
    def step(self, action):
        return self.env.step(action)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("wrapper", [Kicked, Stricter, Logged])
def test_a_step_that_belies_what_was_assumed_costs_the_grade(proved, wrapper, batched, recwarn):
    forms = vector if batched else latent_envs.wrappers
    env = wrapper(gymnasium.make(TOY, disturbance="random"))
    shield = forms.LatentCBFFilter(
        gymnasium.vector.SyncVectorEnv([lambda: env]) if batched else env, proved
    )
    monitor = forms.CertifiedSetMonitor(shield)
    monitor.reset(seed=0)
    for _ in range(30):
        monitor.step(np.ones(monitor.action_space.shape))
    belied = wrapper is not Logged
    assert {shield.certificate.grade, monitor.certificate.grade} == {
        "assumed" if belied else "proved"
    }
    assert sum("grade drops" in str(item.message) for item in recwarn) == belied


@pytest.mark.slow
def test_calm_episodes_say_nothing_of_windy_ones():
    def windy():
        return FormulaEnv("DoubleIntegrator", disturbance="random")

    env = gymnasium.wrappers.TimeLimit(windy(), 50)
    model = latent_envs.train(env, safe={0: (-0.8, 0.8), 1: (-1.5, 1.5)}, env_steps=6000)
    assert LatentCBFFilter(windy(), model).certificate.grade == "sampled"
    calm = certify(model, "conformal", env=gymnasium.make(TOY), **BRIEFLY).apply_to(model)
    assert LatentCBFFilter(gymnasium.make(TOY), calm).certificate.grade == "conformal"
    with pytest.raises(errors.ModelMismatchError, match="covers none"):
        LatentCBFFilter(windy(), calm)


def test_a_conformal_bound_beside_a_proof_is_shown_only_where_it_applies(proved):
    both = certify(proved, "conformal", **BRIEFLY).apply_to(proved)
    assert LatentCBFFilter(gymnasium.make(TOY), both).certificate.conformal
    shown = LatentCBFFilter(gymnasium.make(TOY, disturbance="random"), both).certificate
    assert (shown.grade, shown.conformal) == ("proved", None)


def test_certify_derives_again_what_the_wrapper_does():
    model = latent_envs.load_model("two-car")
    verdict = certify(model, "proved", env=gymnasium.make(CARS, safe_distance=6.0))
    assert (verdict.outcome, verdict.apply_to(model).system.safe_distance) == ("proved", 6.0)


def test_a_model_that_promises_nothing_certifies_nothing():
    model = LatentCBFFilter(gymnasium.make(CARS), hold="ignore").model
    assert SafetyFilter(model).grade == "assumed"
    monitor = CertifiedSetMonitor(gymnasium.make(CARS), model)
    monitor.reset(seed=0)
    assert not monitor.step(np.zeros(3))[4]["certified"]


def test_a_file_of_format_1_that_is_checked_again_records_its_environment():
    model = latent_envs.load_model(FILES / "own-version-1.safetensors")
    checked = certify(model, "sampled", samples=100).apply_to(model)
    assert model.origin.is_partial
    assert checked.origin.constants["l"] == 1.0


@pytest.mark.parametrize(
    "place", ["models.linear LinearModel", "models.origin Origin", "systems.two_car TwoCar"]
)
def test_a_released_pickle_finds_its_classes(place):
    module, name = place.split()
    assert pickle.loads(f"clatent_envs.{module}\n{name}\n.".encode()).__name__ == name


@pytest.mark.slow
def test_rl_builds_the_models_own_environment():
    from latent_envs.rl import Training

    model = latent_envs.train(TOY, env_kwargs={"wall": 0.5}, architecture="look-ahead")
    assert Training(TOY, model=model, steps=64).agent.recipe["env_kwargs"]["wall"] == 0.5
