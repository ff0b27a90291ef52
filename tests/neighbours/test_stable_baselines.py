"""Filters under Stable-Baselines3's vector wrappers, and agents that come from them."""

import json
import zipfile
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from commands import run_command
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TimeLimit
from rollout_envs import Corridor
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize, VecVideoRecorder

from latent_envs.agents import SafePolicy, load_agent
from latent_envs.errors import ModelFileError
from latent_envs.rl import SB3VecEnv, Training
from latent_envs.wrappers import LatentCBFFilter, RolloutFilter, make_vec_env, vector

POLE, CARS = "LatentCartpole-v0", "LatentTwoCar-v0"


def briefly_trained(kind, envs):
    options = {"n_steps": 32, "batch_size": 32} if kind is PPO else {"buffer_size": 64}
    return kind("MlpPolicy", envs, seed=0, **options).learn(32)


@pytest.mark.parametrize("kind", [PPO, SAC])
@pytest.mark.parametrize("env_id", [POLE, "Pendulum-v1"])
def test_a_plain_zip_is_scored_as_it_was_trained_or_not_at_all(kind, env_id, tmp_path, capsys):
    path, plain = tmp_path / "agent.zip", tmp_path / "plain.zip"
    briefly_trained(kind, make_vec_env(env_id)).save(plain)
    assert load_agent(plain, strict=True).normalisation is None
    envs = VecNormalize(make_vec_env(env_id, seed=0))
    algorithm = briefly_trained(kind, envs)
    algorithm.save(path)
    words = f"bench --env {env_id} --safe 0:-9:9 --filter none --episodes 1 --max-steps 5 --agent"
    assert run_command(*words.split(), path) == 2
    assert "agent.vecnormalize.pkl" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="VecNormalize"):
        load_agent(path)
    envs.save(tmp_path / "agent.vecnormalize.pkl")
    assert run_command(*words.split(), path, "--json", tmp_path / "out.json") == 0
    assert json.loads((tmp_path / "out.json").read_text())["complete"]
    seen = gym.make(env_id).reset(seed=0)[0]
    expected = algorithm.predict(envs.normalize_obs(seen), deterministic=True)[0]
    np.testing.assert_allclose(load_agent(path)(seen), expected, rtol=1e-4)


@pytest.mark.parametrize("observation", ["full", "latent", "raw"])
def test_safe_policy_takes_an_agent_with_wrappers_of_its_own(observation):
    agent = Training(CARS, "sac", observation=observation, steps=8, n_envs=1).run()
    env, policy = agent.wrap(LatentCBFFilter(gym.make(CARS))), SafePolicy(agent, "two-car")
    seen, info = env.reset(seed=0)
    for _ in range(3):
        action = policy(info["state"])
        np.testing.assert_array_equal(policy(info["state"][None]), [action])
        seen, _, _, _, info = env.step(agent(seen))
        np.testing.assert_array_equal(action, info["applied_action"])


@pytest.mark.parametrize("name", ["model.safetensors", "data", "policy.pth"])
def test_a_zip_that_unpacks_to_too_much_is_refused_from_its_header(name, tmp_path, monkeypatch):
    with zipfile.ZipFile(
        tmp_path / "agent.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as file:
        file.writestr(name, bytes(65 * 2**20))
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(ModelFileError, match="would unpack to 65 MiB"):
        load_agent(tmp_path / "agent.zip")


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", [LatentCBFFilter, partial(RolloutFilter, horizon=3)])
def test_a_video_of_a_normalised_filter(wrapper, tmp_path):
    envs = VecNormalize(make_vec_env(POLE, wrapper_class=wrapper))
    envs = VecVideoRecorder(envs, str(tmp_path), lambda step: step == 0, video_length=2)
    envs.reset()
    costs = [envs.step(np.full((1, 1), 3.0))[3][0]["cost"] for _ in range(3)]
    envs.close()
    assert costs == [0.0] * 3
    assert next(tmp_path.glob("*.mp4")).stat().st_size > 1000


@pytest.mark.slow
def test_a_subprocess_gets_an_id_that_was_registered_at_run_time(monkeypatch):
    spec = EnvSpec("Late-v0", gym.spec(POLE).entry_point, max_episode_steps=2)
    monkeypatch.setitem(gym.registry, "Late-v0", spec)
    envs = make_vec_env("Late-v0", wrapper_class=LatentCBFFilter, vec_env_cls=SubprocVecEnv)
    envs.reset()
    infos = [envs.step(np.zeros((1, 1)))[3][0] for _ in range(2)]
    envs.close()
    assert infos[1]["episode"]["l"] == 2


def test_episode_statistics_are_in_the_last_steps_info():
    envs = gym.make_vec(POLE, 2, max_episode_steps=2, autoreset_mode="SameStep")
    envs = SB3VecEnv(gym.wrappers.vector.RecordEpisodeStatistics(vector.LatentCBFFilter(envs)))
    envs.reset()
    (_, first, _, early), (_, second, _, last) = (envs.step(np.zeros((2, 1))) for _ in range(2))
    assert "episode" not in early[0] | envs.reset_infos[0]
    assert [info["episode"]["r"] for info in last] == pytest.approx(first + second)


@pytest.mark.parametrize("batched", [False, True])
def test_maskable_ppo_is_never_overruled(batched):
    def make():
        return TimeLimit(Corridor(gym.spaces.Discrete(2), start=0.55), 99)

    if batched:
        envs = SyncVectorEnv([make], autoreset_mode=AutoresetMode.SAME_STEP)
        envs = SB3VecEnv(vector.CertifiedSetMonitor(vector.RolloutFilter(envs, horizon=2)))
    else:
        envs = make_vec_env(make, wrapper_class=partial(RolloutFilter, horizon=2))
    MaskablePPO("MlpPolicy", envs, n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(32)
    info = envs.step(np.array([0]))[3][0]
    assert (info["x"], info["episode_interventions"]) == (pytest.approx(0.95), 0)
