"""Minari records a filtered environment, and ``train`` reads what it recorded."""

import gymnasium as gym
import minari
import numpy as np
import pytest
from commands import run_command

from latent_envs import load_model
from latent_envs.wrappers import CertifiedSetMonitor, LatentCBFFilter, RolloutFilter

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:minari")


@pytest.fixture
def record(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))

    def run(wrapper, episodes):
        env = wrapper(gym.make("LatentCartpole-v0", max_episode_steps=30), "cartpole-3d")
        env = minari.DataCollector(CertifiedSetMonitor(env), record_infos=True)
        env.action_space.seed(0)
        for seed in range(episodes):
            env.reset(seed=seed)
            while not env.step(env.action_space.sample())[3]:
                pass
        return env.create_dataset("pole-v0")

    return run


@pytest.mark.parametrize("wrapper", [LatentCBFFilter, RolloutFilter])
def test_every_key_of_info_is_recorded(wrapper, record):
    dataset = record(wrapper, 1)
    episode = dataset[0]
    assert {len(values) for values in episode.infos.values()} == {31}
    passed = np.array(episode.infos["filter_status"], "S")[1:] == b"passed"
    assert passed.any()
    np.testing.assert_array_equal(
        episode.infos["applied_action"][1:][passed], episode.actions[passed]
    )
    assert isinstance(dataset.recover_environment().env, wrapper)


@pytest.mark.slow
def test_the_command_trains_on_the_applied_actions(record, tmp_path):
    record(LatentCBFFilter, 100)
    words = ["train", "--data", tmp_path / "pole-v0", "--out", tmp_path / "model"]
    words += ["--env", "LatentCartpole-v0", "--latent-dim", 3]
    assert run_command(*words) == 2
    assert run_command(*words, "--action-columns", "infos/applied_action") == 0
    assert load_model(tmp_path / "model").certificate.contains(np.zeros(4))
