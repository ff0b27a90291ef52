"""The built-in environments, agents and filters."""

import os

import gymnasium
import numpy as np
import pytest
from scipy.stats import binom

from latent_envs.agents import RandomAgent
from latent_envs.benchmark.episodes import episode_seeds
from latent_envs.benchmark.score import exact_interval
from latent_envs.wrappers import LatentCBFFilter

pytestmark = pytest.mark.slow

CARS, POLE = "LatentTwoCar-v0", "LatentCartpole-v0"


def test_only_our_filters_are_safe_and_torch_is_not_imported(command):
    run = command("--episodes 4", env={**os.environ, "PYTHONPROFILEIMPORTTIME": "1"})
    rows = {(row["env"], row["agent"], row["filter"]): row for row in run.rows}
    assert list(rows) == [
        (env, agent, name)
        for env, agents, names in (
            (CARS, "proportional random adversarial", "none paper cbf"),
            (POLE, "lqr latent-lqr random constant adversarial", "none cbf lyapunov"),
        )
        for agent in agents.split()
        for name in names.split()
    ]
    for (_, agent, name), row in rows.items():
        if name in ("cbf", "lyapunov"):
            assert (row["violating_episodes"], row["flagged_episodes"]) == (0, 0), row
        elif name == "none":
            assert (row["violating_episodes"] == 0) == agent.endswith("lqr"), row
    paper = rows[CARS, "adversarial", "paper"]
    assert paper["violating_episodes"] > 0
    assert (paper["grade"], rows[CARS, "adversarial", "cbf"]["grade"]) == ("none", "proved")
    imported = {line.rpartition("|")[2].strip() for line in run.err.splitlines()}
    assert "numba" in imported
    assert imported.isdisjoint({"torch", "matplotlib", "ray"})
    assert max(map(len, run.out.splitlines())) <= 80
    assert run.out.isascii()
    assert "\x1b" not in run.out


def test_a_row_equals_a_loop_written_by_hand(bench):
    row = bench(f"--env {CARS} --agent random --filter cbf --seed 7 --max-steps 60").row
    env = LatentCBFFilter(gymnasium.make(CARS))
    steps = []
    for index in range(3):
        env_seed, agent_seed = episode_seeds(7, index)
        observation, agent = env.reset(seed=env_seed)[0], RandomAgent(env, agent_seed)
        for _ in range(60):
            observation, reward, _, _, info = env.step(agent(observation))
            steps.append((reward, info["margin"], info["intervened"]))
    rewards, margins, changed = np.array(steps).T
    assert row["mean_return"] == pytest.approx(rewards.sum() / 3)
    assert (row["min_margin"], row["worst_episode"]) == (margins.min(), margins.argmin() // 60)
    assert row["intervention_rate"] == changed.mean() > 0.0


def test_the_seed_decides_the_numbers(bench):
    line = f"--env {CARS} --agent adversarial --filter cbf --max-steps 50 --seed"
    first, again, other = (bench(f"{line} {seed}").row for seed in (1, 1, 2))
    assert first == again
    assert first["mean_return"] != other["mean_return"]


@pytest.mark.parametrize(("count", "trials"), [(0, 1), (0, 1000), (3, 30), (30, 30)])
def test_the_interval_leaves_2_5_percent_in_each_tail(count, trials):
    low, high = exact_interval(count, trials)
    assert low == 0.0 if count == 0 else binom.sf(count - 1, trials, low) == pytest.approx(0.025)
    assert (
        high == 1.0 if count == trials else binom.cdf(count, trials, high) == pytest.approx(0.025)
    )


def test_a_choice_is_skipped_with_a_reason_where_it_does_not_apply(bench):
    run = bench("--agent proportional --filter none --max-steps 2")
    assert run.row["env"] == CARS
    assert f"skipped agent proportional on {POLE}" in run.err


def test_no_grade_is_claimed_for_another_safe_set(bench):
    run = bench(f"--env {CARS} --agent random --filter cbf --safe 0:-1:1 --max-steps 2")
    assert (run.row["grade"], run.row["min_margin"]) == ("none", None)
    assert "proved" not in run.out


def test_other_constants_need_leave_unless_there_is_no_filter(bench):
    line = f"--env {POLE} --agent lqr --env-kwargs pole_mass=0.2 --max-steps 5"
    assert "pole_mass is 0.2" in bench(line).refusal
    assert bench(f"{line} --filter none").row["flagged_episodes"] is None
    assert bench(f"{line} --filter cbf --allow-mismatch").row["grade"] == "assumed"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--episodes 0", "--episodes"),
        ("--seed -1", "--seed"),
        ("--jobs 0", "--jobs"),
        ("--max-steps 0", "--max-steps"),
        ("--filter qp", "'none', 'paper', 'cbf', 'lyapunov'"),
        ("--agent nobody", "no agent 'nobody'"),
        ("--env Nowhere-v0", "Nowhere"),
        ("--model nothing.safetensors", "no model"),
        (f"--env {CARS} --filter lyapunov", "no lyapunov certificate"),
        (f"--env {POLE} --filter paper", "continuous-time"),
        (f"--env {CARS} --agent lqr --agent random --max-steps 1", "nothing can run with lqr"),
        (f"--env {POLE} --model two-car", f"this model is for {CARS}"),
        (f"--env {CARS} --env-kwargs mass=1", "no constant 'mass'"),
        (f"--env {CARS} --env-kwargs [1]", "KEY=VALUE or a JSON object"),
        (f"--env {CARS} --reset-options state=[1]", "shape (6,)"),
        ("--safe upright", "cannot read 'upright'"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(bench, project, line, cause):
    assert cause in bench(line).refusal
    assert not (project / "out.json").exists()
