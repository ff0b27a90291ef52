"""Each newer kind of filter, in the ordinary uses that the shipped models are tested in."""

import threading
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from corridors import Corridor
from function_models import integrator, wall
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Discrete
from light_start import watch_steps
from recovery.test_rule import corridor_model, discrete_model

import latent_envs
from latent_envs import wrappers
from latent_envs.errors import InvalidInputError, SpecError

pytestmark = pytest.mark.slow


class Lane(Corridor):
    """Minari needs the same keys from ``reset`` and ``step``."""

    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed)[0], {"cost": 0.0}


class Buttons(Lane):
    def __init__(self):
        super().__init__()
        self.action_space = Discrete(3, start=-1)


class Costly(Corridor):
    def step(self, action):
        observation, reward, terminated, truncated, info = super().step(action)
        return observation, reward, info["cost"], terminated, truncated, {}


gym.register("Lane-v0", f"{__name__}:Lane", max_episode_steps=30)
gym.register("Buttons-v0", f"{__name__}:Buttons", max_episode_steps=30)
BOX = {"action_low": np.float32([-1.0]), "action_high": np.float32([1.0])}
KINDS = {
    "recovery": ("Lane-v0", "LatentCBFFilter", partial(corridor_model, **BOX)),
    "recovery, discrete": ("Buttons-v0", "LatentCBFFilter", discrete_model),
    "rollout": ("Lane-v0", "RolloutFilter", lambda: None),
    "rollout of a recovery model, discrete": ("Buttons-v0", "RolloutFilter", discrete_model),
    "traced functions": ("Lane-v0", "LatentCBFFilter", partial(integrator, wall)),
    "equations": ("LatentQuadrotor-v0", "LatentCBFFilter", lambda: None),
}


@pytest.fixture(params=KINDS)
def kind(request):
    """An id, and a function that puts a filter and a monitor on its single or vector form."""
    env_id, name, make_model = KINDS[request.param]
    options = {"horizon": 2} if name == "RolloutFilter" else {}

    def guard(env, model=make_model()):  # noqa: B008
        forms = wrappers.vector if isinstance(env, gym.vector.VectorEnv) else wrappers
        return forms.CertifiedSetMonitor(getattr(forms, name)(env, model, **options))

    return env_id, guard


def test_no_step_compiles(kind):
    env_id, guard = kind
    for env in (gym.make(env_id), gym.make_vec(env_id, 2)):
        assert watch_steps(guard(env), steps=35)[0] == 0


def test_arrays_are_converted_and_statuses_kept(kind):
    import torch

    env_id, guard = kind
    for form, env in (
        (gym.wrappers, gym.make(env_id)),
        (gym.wrappers.vector, gym.make_vec(env_id, 2)),
    ):
        env = form.NumpyToTorch(guard(env))
        first = env.reset(seed=0)[1]
        info = env.step(torch.as_tensor(env.action_space.sample()))[4]
        for each in (first, info):
            assert set(np.ravel(each["filter_status"])) <= {"passed", "corrected"}
            assert isinstance(each["applied_action"], torch.Tensor)


@pytest.mark.filterwarnings("ignore::UserWarning:minari")
def test_minari_records_our_keys(kind, tmp_path, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env_id, guard = kind
    env = minari.DataCollector(guard(gym.make(env_id, max_episode_steps=3)), record_infos=True)
    env.reset(seed=0)
    applied = [env.step(env.action_space.sample())[4]["applied_action"] for _ in range(3)]
    infos = env.create_dataset("kind-v0")[0].infos
    np.testing.assert_array_equal(infos["applied_action"][1:], applied)
    assert not infos["applied_action"][0].any()
    assert {len(values) for values in infos.values()} == {4}


def test_a_spec_is_written_or_refused_clearly(kind, tmp_path):
    env_id, guard = kind
    env = guard(gym.make(env_id))
    if guard.__defaults__[0] is not None:
        with pytest.raises(SpecError, match="pass its path"):
            env.spec.to_json()
        guard.__defaults__[0].save(tmp_path / "model")
        env = guard(gym.make(env_id), tmp_path / "model")
    written = EnvSpec.from_json(env.spec.to_json())
    assert type(gym.make(written).env) is type(env.env)


def test_an_action_with_a_spare_axis_is_accepted_or_told_what_is_wanted(kind):
    env_id, guard = kind
    env = guard(gym.make(env_id))
    env.reset(seed=0)
    space = env.action_space
    try:
        applied = env.step(np.zeros((1, *space.shape), space.dtype))[4]["applied_action"]
        outcome = f"shape {applied.shape}"
    except InvalidInputError as error:
        outcome = str(error).partition("got")[0]
    assert f"shape {space.shape}" in outcome or str(space) in outcome


def test_stable_baselines_gets_the_totals(kind):
    from stable_baselines3.common.vec_env import VecNormalize

    env_id, guard = kind
    options = {"wrapper_class": guard, "env_kwargs": {"max_episode_steps": 15}}
    envs = VecNormalize(wrappers.make_vec_env(env_id, 2, **options))
    envs.reset()
    push = getattr(envs.action_space, "high", 1)
    infos = [envs.step(np.array([push] * 2))[3][0] for _ in range(15)]
    assert infos[-1]["episode"]["episode_interventions"] > 0
    assert not any(info["cost"] for info in infos)


def test_a_recovery_model_is_trained_on_six_values_with_a_policy_that_holds_a_lock():
    class Pilot:
        def __init__(self):
            self.lock = threading.Lock()

        def act(self, observation):
            return -observation

    model = latent_envs.train(Costly(), policies=[Pilot().act], effort=0.004, jobs=2)
    for env in (
        wrappers.LatentCBFFilter(Costly(), model),
        wrappers.RolloutFilter(Costly(), model, backup=Pilot().act, horizon=2),
    ):
        env.reset(seed=0)
        assert [env.step([1.0])[2] for _ in range(20)] == [0.0] * 20
