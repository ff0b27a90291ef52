"""Our wrappers among Gymnasium's: specs, array conversions, nested spaces and six values."""

import json
import threading
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from commands import run_command
from function_models import integrator, wall
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import Autoreset, FlattenObservation, TimeLimit
from rails import Rail, rail_model
from rollout_envs import Corridor, Nested

import latent_envs
from latent_envs import SafetyFilter, load_model, wrappers
from latent_envs.errors import InvalidInputError, SpecError, WrapperOrderError
from latent_envs.wrappers import (
    CertifiedSetMonitor,
    LatentCBFFilter,
    LatentObservation,
    RolloutFilter,
    SafetyGymnasiumStep,
    StatusCodes,
    vector,
)

POLE = "LatentCartpole-v0"
FILTERS = ["LatentCBFFilter", "LatentLyapunovFilter", "RolloutFilter"]


def guarded(env, name):
    forms = vector if isinstance(env, gym.vector.VectorEnv) else wrappers
    options = {"horizon": 3} if name == "RolloutFilter" else {}
    return forms.CertifiedSetMonitor(getattr(forms, name)(env, "cartpole-3d", **options))


@pytest.mark.parametrize("name", FILTERS)
def test_reset_gives_the_keys_of_a_step(name):
    env = guarded(Autoreset(gym.make(POLE, max_episode_steps=1)), name)
    first, step, again = env.reset(seed=0)[1], env.step([1.0])[4], env.step([1.0])[4]
    for info in (first, again):
        assert set(info) == set(step)
        assert info["applied_action"].tobytes() == np.float32([0.0]).tobytes()
        assert (info["intervened"], info["filter_status"]) == (False, "passed")
    assert env.reset(options={"state": [0, 0, 1.0, 0]})[1]["filter_status"] == "uncertified"
    envs = guarded(gym.make_vec(POLE, 2), name)
    first = envs.reset(seed=0, options={"state": [[0, 0, 0, 0], [0, 0, 1.0, 0]]})[1]
    assert first["filter_status"].tolist() == ["passed", "uncertified"]
    assert set(first) == set(envs.step(np.ones((2, 1)))[4])


@pytest.mark.parametrize("name", FILTERS)
def test_a_spec_holds_a_path_or_a_shipped_model(name, tmp_path):
    model, path = load_model("cartpole-3d"), tmp_path / "model"
    model.save(path)
    for given, written in ((model, "cartpole-3d"), (path, str(path))):
        env = TimeLimit(getattr(wrappers, name)(gym.make(POLE), given), 9)
        assert (
            json.loads(env.spec.to_json())["additional_wrappers"][0]["kwargs"]["model"] == written
        )
        twin = gym.make(EnvSpec.from_json(env.env.spec.to_json()))
        assert type(twin).__name__ == name
    with pytest.raises(SpecError, match=f"model of {name}.*pass its path"):
        getattr(wrappers, name)(gym.make(POLE), load_model(path)).spec.to_json()


@pytest.mark.filterwarnings("error")
def test_functions_may_belong_to_an_object_that_holds_a_lock(monkeypatch):
    class Map:
        def __init__(self):
            self.lock = threading.Lock()

        def room(self, z):
            return 1.0 - z[0]

        def allows(self, seen):
            return bool(seen[0] <= 1.0)

    monkeypatch.setitem(gym.registry, "Rail-v0", EnvSpec("Rail-v0", Rail, disable_env_checker=True))
    for env in (
        LatentCBFFilter(gym.make("Rail-v0"), integrator(Map().room)),
        RolloutFilter(gym.make("Rail-v0"), safe=Map().allows, horizon=2),
    ):
        twin = gym.make(CertifiedSetMonitor(env).spec)
        twin.reset(seed=0)
        assert [twin.step([1.0])[4]["cost"] for _ in range(3)] == [0.0] * 3
        with pytest.raises(SpecError, match="JSON cannot hold"):
            twin.spec.to_json()


@pytest.mark.parametrize("name", FILTERS)
def test_numpy_to_torch_keeps_the_statuses(name):
    import torch

    pytest.importorskip("gymnasium.wrappers.array_conversion")
    env = gym.wrappers.NumpyToTorch(guarded(gym.make(POLE), name))
    assert env.reset(seed=0)[1]["filter_status"] == "passed"
    info = env.step(torch.ones(1))[4]
    assert info["filter_status"] in ("passed", "corrected")
    assert isinstance(info["applied_action"], torch.Tensor)
    for mode in (AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP):
        envs = gym.make_vec(POLE, 2, max_episode_steps=1, autoreset_mode=mode)
        envs = gym.wrappers.vector.NumpyToTorch(guarded(envs, name))
        envs.reset(seed=0)
        envs.step(torch.zeros(2, 1))
        passed = envs.step(torch.zeros(2, 1))[4]["filter_status"] == "passed"
        assert (type(passed), passed.tolist()) == (np.ndarray, [True, True])


@pytest.mark.parametrize("inside", [False, True])
def test_codes_take_statuses_through_gymnasiums_own_vectorisers(inside):
    import torch

    def make(start):
        env = LatentCBFFilter(Rail(start), rail_model())
        return StatusCodes(env) if inside else env

    envs = SyncVectorEnv([lambda: make(-5.0), lambda: make(0.9)])
    envs = gym.wrappers.vector.NumpyToTorch(envs if inside else vector.StatusCodes(envs))
    assert envs.reset()[1]["filter_status"].tolist() == [0, 0]
    codes = envs.step(torch.ones(2, 1))[4]["filter_status"]
    assert [StatusCodes.names[code] for code in codes] == ["passed", "corrected"]


def test_a_monitor_must_see_the_statuses_themselves():
    for env in (LatentCBFFilter(Rail(), rail_model()), RolloutFilter(Rail())):
        with pytest.raises(WrapperOrderError, match="StatusCodes"):
            CertifiedSetMonitor(StatusCodes(env))


def test_the_advice_for_a_dictionary_observation_works():
    model = integrator(wall, encode=lambda x: x[2:])
    with pytest.raises(InvalidInputError, match=r"FlattenObservation under.*state_from"):
        LatentCBFFilter(Nested(), model)
    for env in (
        LatentCBFFilter(FlattenObservation(Nested(start=0.9)), model),
        LatentCBFFilter(Nested(start=0.9), integrator(wall), state_from=lambda env: env.x),
    ):
        env = CertifiedSetMonitor(env)
        env.reset()
        assert env.step([1.0])[4]["applied_action"] == pytest.approx([0.1], abs=1e-6)


def test_an_action_with_a_spare_axis_is_told_its_shape():
    env, action = LatentCBFFilter(gym.make(POLE)), np.zeros((1, 1))
    state, _ = env.reset(seed=0)
    for call in (env.step, lambda action: SafetyFilter("cartpole-3d")(state, action)):
        with pytest.raises(InvalidInputError, match=r"must have shape \(1,\), got shape \(1, 1\)"):
            call(action)


class Costly(Corridor):
    """Returns its cost as Safety-Gymnasium does. Safe means |x| ≤ 1."""

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x += self.np_random.uniform(-0.1, 0.1)
        return self.x.copy(), {}

    def step(self, action):
        observation, reward, _, _, _ = super().step(action)
        return observation.copy(), reward, float(abs(self.x[0]) > 1.0), False, self.time >= 30, {}


def test_wrappers_hand_six_values_on():
    model = rail_model()
    for env in (LatentCBFFilter(Costly(), model, penalty=1.0), RolloutFilter(Costly(), model)):
        env = LatentObservation(CertifiedSetMonitor(env))
        for outermost in (env, SafetyGymnasiumStep(env)):
            outermost.reset(seed=0)
            steps = [outermost.step([1.0]) for _ in range(30)]
            assert [step[2:5] for step in steps] == [(0.0, False, False)] * 29 + [(0, False, True)]
            assert steps[-1][5]["intervened"]
    env = CertifiedSetMonitor(Costly(start=1.2), model, on_exit="terminate")
    env.reset(seed=0)
    assert env.step([1.0])[2:5] == (1.0, True, False)


@pytest.mark.slow
def test_train_and_bench_take_six_values(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(gym.registry, "Six-v0", EnvSpec("Six-v0", Costly, max_episode_steps=30))
    model = latent_envs.train(Costly(), architecture="linear", env_steps=5000)
    assert not model.certificate.contains([1.01])
    model.save("model")
    line = "bench --env Six-v0 --model model --agent constant --episodes 2 --json out.json"
    line += " --filter none --filter cbf --filter rollout"
    assert run_command(*line.split()) == 0
    rows = json.loads(Path("out.json").read_text())["results"]
    assert [row["violating_episodes"] for row in rows] == [2, 0, 0]
