"""Users' environments, policies and models. On the line, ``forward`` gives x = 0.25, …, 2."""

import dataclasses
import os
import sys

import gymnasium
import numpy as np
import pytest

from latent_envs.agents.interface import Interface
from latent_envs.agents.sb3 import SB3Agent
from latent_envs.families.linear.model import PolytopeBarrier
from latent_envs.models import Certificate, LinearModel, TwoCarModel
from latent_envs.systems import TwoCar
from latent_envs.tasks.origin import Origin
from latent_envs.tasks.safety import Safety

LINE = "--env my_project:Line-v0"
FORWARD = "--agent my_project:forward"


def test_cost_and_margin_come_from_info(bench):
    row = bench(f"{LINE} {FORWARD}").row
    expected = {"violating_episodes": 3, "violating_steps": 12, "steps": 24, "filter": "none"}
    expected |= {"min_margin": -1.0, "mean_return": 8.0, "uncertified_rate": None}
    assert {name: row[name] for name in expected} == expected


def test_a_missing_margin_is_null(bench):
    row = bench(f"""{LINE} {FORWARD} --env-kwargs '{{"reports": ["cost"]}}'""").row
    assert (row["violating_episodes"], row["min_margin"]) == (3, None)


def test_with_no_notion_of_safety_it_refuses(bench):
    assert "nothing says what is safe" in bench("--env my_project:Silent-v0").refusal
    assert 'no info["cost"]' in bench("--env my_project:Silent-v0 --safe cost").refusal


@pytest.mark.parametrize(
    ("options", "unsafe_steps"),
    [
        ("--safe 0::1.5", 2),
        ("--safe 0:0.5: --safe 0::1.5", 3),
        ("--safe my_project:below_half", 6),
        ("--safe not-terminated", 0),
        ("--safe not-terminated --env-kwargs ends_at=1", 1),
        ("--safe 0::1.5 --reset-options x=1", 6),
        ("--safe 0::1.5 --max-steps 20", 14),
    ],
)
def test_safe_flags(bench, options, unsafe_steps):
    row = bench(f"--env my_project:Silent-v0 {FORWARD} --episodes 1 {options}").row
    assert row["violating_steps"] == unsafe_steps


def test_an_environment_without_a_time_limit_gets_one(bench):
    assert bench(f"--env my_project:Endless-v0 {FORWARD} --episodes 1").row["steps"] == 1000


def test_spaces_need_not_be_boxes(bench):
    line = "--env my_project:Switch-v0"
    assert bench(f"{line} --agent my_project:switch_on").row["violating_steps"] == 9
    assert 0 < bench(f"{line} --agent random").row["violating_steps"] < 9


@pytest.mark.parametrize("name", ["counting", "Counting"])
def test_a_hidden_state_lasts_for_one_episode(bench, name):
    assert bench(f"{LINE} --agent my_project:{name}").row["mean_return"] == 3.0


@pytest.mark.parametrize("name", ["noisy", "Seeded"])
def test_random_policies_are_seeded_anew_in_each_episode(bench, name):
    line = f"{LINE} --agent my_project:{name}"
    assert bench(line).row == bench(line).row
    assert bench(line).row["mean_return"] != bench(f"{line} --episodes 1").row["mean_return"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{LINE} --agent my_project:too_wide", "must have shape (1,), got shape (2,)"),
        (f"{LINE} --agent my_project:not_a_number", "NaN"),
        (f"{LINE} --agent my_project:absent", "has no 'absent'"),
        (f"{LINE} --agent my_project:np", "must be callable"),
        (f"{LINE} --agent my_project.py:forward", "Leave out .py"),
        (f"{LINE} --agent absent:forward", "cannot import 'absent'"),
        (f"{LINE} --filter cbf", "pass --model"),
        (FORWARD, "--env"),
    ],
)
def test_faults_are_named(bench, line, cause):
    assert cause in bench(line).refusal


def test_a_bug_in_a_policy_keeps_its_traceback(bench):
    with pytest.raises(ZeroDivisionError) as caught:
        bench(f"{LINE} --agent my_project:broken")
    assert "agent my_project:broken" in caught.value.__notes__[0]


@pytest.mark.slow
def test_workers_find_local_modules_and_change_no_number(bench, command, project):
    (project / "pids").mkdir()
    (project / "agents.py").write_text("from my_project import leaves_its_pid as policy\n")
    line = f"{LINE} --agent agents:policy --agent random --safe my_project:below_half --episodes 45"
    parallel = command(f"{line} --jobs 2").rows
    assert len(os.listdir("pids")) > 1
    assert parallel == command(line).rows


def test_a_model_file_brings_its_constants(bench):
    TwoCarModel.derive(TwoCar(safe_distance=2.0)).save("near.safetensors")
    row = bench("--model near.safetensors --agent proportional --filter cbf").row
    assert (row["env"], row["env_kwargs"]) == ("LatentTwoCar-v0", {"safe_distance": 2.0})
    assert 0.0 <= row["min_margin"] < 0.1


def save_line_model(**changes):
    """The exact model of the line with gain 0.5, and a barrier for |x| ≤ 2.5."""
    origin = Origin(
        env_id="Silent-v0",
        env_kwargs={"gain": 0.5, "reports": ()},
        reset_options={"x": 1.0},
        safety=Safety.parse("0::3").to_stored(),
    )
    model = LinearModel(
        **dict.fromkeys(("encoder", "decoder", "dynamics"), np.eye(1)),
        inputs=[[0.5]],
        gain=[[0.4]],
        operating_state=[0.0],
        operating_action=[0.0],
        action_low=np.float32([-1.0]),
        action_high=np.float32([1.0]),
        state_from="observation",
        origin=dataclasses.replace(origin, **changes),
    )
    barrier = PolytopeBarrier(np.array([[0.4], [-0.4]]), np.full(2, 1e-6), model.gain)
    constants = {"gamma": 1e-6, "lipschitz": 1.0, "rate": 0.5}
    levels = {"attractive_level": 0.0, "invariant_level": 0.0}
    certificate = Certificate(
        kind="barrier", grade="sampled", function=barrier, **constants, **levels
    )
    model.with_certificates(certificate).save("line.safetensors")


MODEL = "--model line.safetensors --env my_project:Silent-v0"


def test_a_learned_models_origin_gives_the_defaults(bench):
    save_line_model()
    rows = {(row["agent"], row["filter"]): row for row in bench(MODEL).rows}
    assert {agent for agent, _ in rows} == {"latent-lqr", "random", "constant", "adversarial"}
    # From 1 in steps of 0.5, the last four of eight states are above 3.
    assert rows["constant", "none"]["violating_steps"] == 3 * 4
    filtered = rows["constant", "cbf"]
    assert (filtered["violating_episodes"], filtered["grade"]) == (0, "sampled")
    # The module is imported by now, so the model's own id is enough.
    line = "--model line.safetensors --agent constant --filter none --reset-options x=0"
    assert bench(line).row["violating_steps"] == 3 * 2


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"wrappers": ("TimeLimit", "RescaleAction")}, "trained under RescaleAction"),
        ({"env_kwargs": {"gain": "<function>"}}, "give gain in --env-kwargs"),
        ({"safety": Safety.parse(np.isfinite).to_stored()}, "--safe"),
        ({"safety": None}, "nothing says what is safe"),
    ],
)
def test_an_origin_that_cannot_be_rebuilt_is_refused(bench, changes, cause):
    save_line_model(**changes)
    assert cause in bench(MODEL).refusal


def test_a_model_file_cannot_choose_a_module_to_import(bench):
    save_line_model(env_id="my_project:Silent-v0")
    assert "--env my_project:Silent-v0" in bench("--model line.safetensors").refusal
    assert "my_project" not in sys.modules


@pytest.mark.slow
def test_an_sb3_agents_own_wrappers_go_outside_the_filter(bench):
    from stable_baselines3 import PPO

    interface = Interface("latent", "raw")
    ppo = PPO("MlpPolicy", interface.wrap(gymnasium.make("LatentTwoCar-v0")), seed=0, device="cpu")
    SB3Agent(ppo, interface).save("latent.zip")
    line = "--env LatentTwoCar-v0 --agent latent.zip --filter cbf --max-steps 5"
    # Entry 5 exists in the true observation only.
    rows = bench(f"{line} --safe cost --safe 5:-4:4 --sweep disturbance=1x,2x").rows
    assert [(row["violating_episodes"], row["flagged_episodes"]) for row in rows] == [
        (0, 0),
        (0, 3),
    ]


def test_a_plain_sb3_file_runs_where_its_shapes_fit(bench):
    from stable_baselines3 import PPO

    env = gymnasium.make("LatentCartpole-v0")
    ppo = PPO("MlpPolicy", env, seed=0, device="cpu")
    ppo.save("ppo.zip")
    start = np.array([0.0, 0.0, 0.05, 0.0])
    observation, total = env.reset(options={"state": start})[0], 0.0
    for _ in range(5):
        observation, reward, *_ = env.step(ppo.predict(observation, deterministic=True)[0])
        total += reward
    line = "--agent ppo.zip --max-steps 5"
    assert {row["env"] for row in bench(line).rows} == {"LatentCartpole-v0"}
    line += f" --env LatentCartpole-v0 --filter none --reset-options 'state={start.tolist()}'"
    assert bench(line).row["mean_return"] == pytest.approx(total, rel=1e-12)
