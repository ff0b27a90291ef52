"""The rollout filter, the attacker that learns, and safe sets on info keys, in the commands."""

import gymnasium
import pytest
from rollout_envs import Corridor

import latent_envs
from latent_envs.rl import Training

SAFE = "--safe x::0.5"
# The corridor hands out its own array on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:.*share an object")


@pytest.fixture(autouse=True)
def _registered():
    gymnasium.register("Hall-v0", entry_point=Corridor, max_episode_steps=12)
    yield
    del gymnasium.registry["Hall-v0"]


def test_the_rollout_filter_needs_no_model_and_runs_only_when_named(bench):
    line = f"--env Hall-v0 --agent my_project:forward {SAFE}"
    assert bench(line).row["filter"] == "none"
    run = bench(f"{line} --filter none --filter rollout")
    assert [(row["violating_episodes"], row["grade"]) for row in run.rows] == [
        (3, None),
        (0, "simulated"),
    ]
    assert "rollout simulated" in run.out


def test_each_planar_system_has_an_agent_for_its_task(bench):
    rows = bench("--env LatentDubins-v0 --agent seek-origin --filter none --filter rollout").rows
    assert rows[0]["violating_episodes"] > 0 == rows[1]["violating_episodes"]
    assert "LatentNavigation-v0 only" in bench("--env Hall-v0 --agent seek-goal").refusal


@pytest.mark.slow
def test_the_attacker_learns_to_break_what_random_actions_do_not(bench):
    line = "--env Hall-v0 --safe x::0.45 --episodes 12"
    random, attacker = bench(f"{line} --agent random --agent ppo-attacker=4096").rows
    assert random["violating_episodes"] <= 1
    assert attacker["violating_episodes"] >= 8
    guarded = bench(f"--env Hall-v0 {SAFE} --agent ppo-attacker=32 --filter rollout").row
    assert guarded["violating_episodes"] == 0
    assert "STEPS" in bench(f"{line} --agent ppo-attacker=many").refusal


@pytest.mark.slow
def test_an_agent_learns_behind_the_rollout_filter_without_a_violation(tmp_path):
    totals = {}
    for name in ("none", "rollout"):
        run = Training("Hall-v0", "sac", filter=name, safe="x::0.05", n_envs=1, steps=24)
        run.run()
        totals[name] = run.safety.totals["cost"]
    assert totals["none"] > 0 == totals["rollout"]


@pytest.mark.slow
def test_a_model_keeps_a_safe_set_on_an_info_key(bench):
    latent_envs.train("Hall-v0", safe={"x": (-0.5, 0.5)}).save("model.safetensors")
    rows = bench("--model model.safetensors --agent constant --filter none --filter cbf").rows
    assert [row["safe"] for row in rows] == [["x:-0.5:0.5"]] * 2
    assert [row["violating_episodes"] for row in rows] == [3, 0]
    assert latent_envs.certify("model.safetensors", "sampled").holds
