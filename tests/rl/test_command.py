import json

import gymnasium
import pytest
from rails import Rail
from typer.testing import CliRunner

from latent_envs import errors
from latent_envs.agents import load_agent
from latent_envs.cli import app


class Interrupted(Rail):
    def step(self, action):
        if self.steps_ever == 5:
            raise KeyboardInterrupt
        return super().step(action)


gymnasium.register("InterruptedRail-v0", Interrupted)


def invoke(command, *paths):
    return CliRunner().invoke(app, [*command.split(), *map(str, paths)], catch_exceptions=False)


def test_bench_scores_what_rl_saved(tmp_path):
    agent, scores = tmp_path / "agent.bin", tmp_path / "scores.json"
    cars = "--env LatentTwoCar-v0"
    trained = invoke(f"rl {cars} --steps 512 --n-envs 4 --env-kwargs dt=0.04 --out", agent)
    assert trained.exit_code == 0
    assert ["violating", "episodes", "0"] in [line.split() for line in trained.stdout.splitlines()]
    assert load_agent(agent).recipe["env_kwargs"] == {"dt": 0.04}
    bench = f"bench {cars} --filter cbf --episodes 2 --max-steps 30 --agent"
    assert invoke(bench, agent, "--json", scores).exit_code == 0
    (row,) = json.loads(scores.read_text())["results"]
    assert (row["episodes"], row["violating_episodes"]) == (2, 0)


def test_an_interruption_keeps_the_old_agent_and_the_new_one(tmp_path):
    (tmp_path / "agent.zip").write_text("earlier")
    result = invoke("rl --env InterruptedRail-v0 --filter none --out", tmp_path / "agent.zip")
    assert result.exit_code == 130
    assert (tmp_path / "agent.zip").read_text() == "earlier"
    assert load_agent(tmp_path / "agent.interrupted.zip").recipe["steps"] == 5 * 16


def test_an_unwritable_path_is_refused_before_training(tmp_path):
    with pytest.raises(errors.InvalidInputError, match="does not exist"):
        invoke("rl --env LatentTwoCar-v0 --out", tmp_path / "missing" / "agent.zip")
