import json
import subprocess
import sys
import zipfile
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, SAC, TD3

from latent_envs import errors
from latent_envs.agents import SB3Agent, load_agent

CARS, CARTPOLE = "LatentTwoCar-v0", "LatentCartpole-v0"
# Written by the first release, and never again: see make_version_1.py.
VERSION_1 = Path(__file__).with_name("agent-version-1.zip")


def edited(tmp_path, **changes):
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(tmp_path / "edited", "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if name == "latent-envs.json":
                content = json.dumps(json.loads(content) | changes)
            new.writestr(name, content)
    return tmp_path / "edited"


def test_a_file_of_version_1_still_acts_the_same():
    agent = load_agent(VERSION_1)
    env = agent.wrap(gymnasium.make(CARS))
    observation, _ = env.reset(options={"state": [3, 4, 1, 3, -2, 0]})
    np.testing.assert_allclose(observation, [0, 6, 1, 3, 4, 3 / 6, 4 / 6])
    # Its policy returns the fourth and fifth normalised observations: (3 − 1)/4 and (4 − 1)/4.
    np.testing.assert_allclose(agent(observation), [0.5, 0.75], atol=1e-6)
    np.testing.assert_allclose(env.step([1, 0])[4]["state"][0], 3.2, 0.01)


@pytest.mark.parametrize("kind", [PPO, SAC])
def test_plain_zips_load_without_touching_global_generators(kind, tmp_path):
    algorithm = kind("MlpPolicy", CARTPOLE, seed=0, policy_kwargs={"net_arch": [4]})
    algorithm.save(tmp_path / "plain.zip")
    np.random.seed(5)  # noqa: NPY002
    torch.manual_seed(5)
    agent, env = load_agent(tmp_path / "plain.zip"), gymnasium.make(CARTPOLE)
    assert np.random.random() == np.random.RandomState(5).random()  # noqa: NPY002
    assert torch.initial_seed() == 5
    assert agent.wrap(env) is env
    observation, _ = env.reset(seed=0)
    expected, _ = algorithm.predict(observation, deterministic=True)
    np.testing.assert_array_equal(agent.predict(observation)[0], expected)


def test_unusable_files_are_refused_with_the_cause(tmp_path):
    (tmp_path / "cut").write_bytes(VERSION_1.read_bytes()[:-300])
    other = TD3("MlpPolicy", CARTPOLE, buffer_size=1, policy_kwargs={"net_arch": [4]})
    other.save(tmp_path / "td3.zip")
    for name, cause in (("missing", "not a file"), ("cut", "cut off"), ("td3.zip", "neither")):
        with pytest.raises(errors.ModelFileError, match=cause):
            load_agent(tmp_path / name)
    with pytest.raises(errors.ModelFileError, match="newer format version 2"):
        load_agent(edited(tmp_path, format_version=2))
    with pytest.raises(errors.ModelFileError, match="damaged"):
        load_agent(edited(tmp_path, normalisation={"mean": [0], "scale": [1], "limit": 1}))
    with pytest.raises(errors.InvalidInputError, match="TD3"):
        SB3Agent(other).save(tmp_path / "ours")


def test_the_wrong_environment_or_observation_is_named():
    agent = load_agent(VERSION_1)
    with pytest.raises(errors.ModelMismatchError, match=CARS):
        agent.wrap(gymnasium.make(CARTPOLE))
    with pytest.raises(errors.InvalidInputError, match=r"agent.wrap"):
        agent.predict(np.zeros(6))


def test_importing_the_library_imports_no_torch():
    code = "import sys, latent_envs.cli, latent_envs.agents.sb3; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
