import dataclasses
from functools import partial

import gymnasium
import numpy as np
import pytest
from commands import run_command

import latent_envs
from latent_envs.agents import LatentLQRAgent
from latent_envs.errors import TrainingError

pytestmark = pytest.mark.slow


def write_log(path, policy, episodes=150):
    env, lines = gymnasium.make("LatentCartpole-v0"), ["episode,x0,x1,x2,x3,u0"]
    for episode in range(episodes):
        state, _ = env.reset(seed=episode)
        for _ in range(30):
            force = float(np.clip(policy(state), -3, 3))
            lines.append(",".join(map(str, [episode, *state, force])))
            state = env.step([force])[0]
        lines.append(",".join(map(str, [episode, *state, ""])))
    path.write_text("\n".join(lines))
    return path


train = partial(run_command, "train")


@pytest.mark.parametrize("words", [["--env", "LatentCartpole-v0"], ["--action-bounds=-3,3"]])
def test_a_model_from_a_csv_alone_balances_the_cartpole(words, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    log, out = write_log(tmp_path / "runs.csv", lambda x: rng.uniform(-3, 3)), tmp_path / "model"
    with monkeypatch.context() as patch:
        patch.delattr(latent_envs.envs.LatentEnv, "reset")
        patch.delattr(latent_envs.envs.LatentEnv, "step")
        assert train("--data", log, "--latent-dim", 3, "--out", out, *words) == 0
    model, env = latent_envs.load_model(out), gymnasium.make("LatentCartpole-v0")
    assert "--data runs.csv --latent-dim 3 --out model" in model.recipe["command"]
    agent = LatentLQRAgent(env, model)
    for seed in range(1000, 1005):
        state, _ = env.reset(seed=seed)
        for _ in range(500):
            state, _, _, _, info = env.step(agent(state))
        assert info["episode_cost"] == 0
        assert np.abs(state).max() < 0.01


def test_a_log_of_small_actions_earns_no_grade_for_large_ones(tmp_path):
    rng = np.random.default_rng(0)
    log = write_log(tmp_path / "runs.csv", lambda x: rng.uniform(-1, 1))
    assert latent_envs.train("LatentCartpole-v0", 3, data=log).certificate.grade == "assumed"


def test_a_log_without_noise_cannot_show_what_actions_do(tmp_path):
    log = write_log(tmp_path / "runs.csv", lambda x: x @ [0.3, 0.6, 12, 3])
    with pytest.raises(TrainingError, match="add noise"):
        latent_envs.train(data=log)


def test_a_failed_training_says_so_and_keeps_the_old_file(tmp_path, capsys):
    log, out = write_log(tmp_path / "runs.csv", lambda x: 1.0, episodes=2), tmp_path / "model"
    out.write_text("old")
    assert train("--env", "LatentCartpole-v0", "--data", log, "--out", out) == 1
    assert "training failed" in capsys.readouterr().err
    assert train("--data", log, "--out", log) == 2
    assert out.read_text() == "old"


@pytest.mark.parametrize("gain", [1.0, 4.0])
def test_rounding_or_saturation_does_not_pass_for_noise(gain, tmp_path):
    log = write_log(tmp_path / "runs.csv", lambda x: round(gain * x @ [0.3, 0.6, 12, 3], 3))
    with pytest.raises(TrainingError, match="add noise"):
        latent_envs.train(data=log)


def test_inputs_that_move_together_cannot_be_told_apart(tmp_path):
    rng = np.random.default_rng(0)
    runs = latent_envs.read_trajectories(write_log(tmp_path / "runs.csv", lambda x: rng.normal()))
    with pytest.raises(TrainingError, match="move together"):
        latent_envs.train(data=dataclasses.replace(runs, actions=np.tile(runs.actions, 2)))


@pytest.mark.parametrize("flag", ["--time-column", "--first-axis", "--autoreset"])
def test_the_flags_that_describe_a_log_reach_the_reader(flag, tmp_path, capsys):
    log = write_log(tmp_path / "runs.csv", lambda x: 0.0, episodes=1)
    assert train("--data", log, "--out", tmp_path / "model", flag, "sideways") == 2
    assert "sideways" in capsys.readouterr().err


def test_a_calm_log_earns_no_grade_for_an_environment_with_a_disturbance(tmp_path):
    rng, lines = np.random.default_rng(0), []
    log = write_log(tmp_path / "runs.csv", lambda x: rng.uniform(-3, 3))
    assert latent_envs.train("LatentCartpole-v0", 3, data=log).certificate.grade == "sampled"
    windy = {"env_kwargs": {"disturbance": "random", "disturbance_bound": 0.5}}
    model = latent_envs.train("LatentCartpole-v0", 3, data=log, report=lines.append, **windy)
    assert model.certificate.grade == "assumed"
    assert any("equations do not move as the log" in line for line in lines)
    assert "log was recorded on this environment" in model.certificate.assumptions[-1]
