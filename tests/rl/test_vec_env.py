"""Our wrappers under Stable-Baselines3's own vector environments, and ours under its interface."""

from functools import partial

import gymnasium
import numpy as np
import pytest
from rails import Rail, rail_model
from stable_baselines3.common import env_util
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor

from latent_envs import agents, errors, wrappers
from latent_envs.agents.interface import protect
from latent_envs.rl import SB3VecEnv

CARS = "LatentTwoCar-v0"


def guarded(env):
    return protect(env, "cbf", rail_model())


def drive(envs, action, steps):
    envs.reset()
    record = [envs.step(np.tile(np.float32(action), (envs.num_envs, 1))) for _ in range(steps)]
    envs.close()
    return record


@pytest.mark.parametrize("make", [wrappers.make_vec_env, env_util.make_vec_env])
def test_three_episodes_of_three_interventions(make):
    infos = [step[3][1] for step in drive(make(Rail, 2, wrapper_class=guarded), [1.0], 9)]
    assert [info["episode_interventions"] for info in infos] == [1, 2, 3] * 3
    applied = [info["applied_action"][0] for info in infos]
    np.testing.assert_allclose(applied, [0.1, 0.09, 0.081] * 3, atol=1e-5)


@pytest.mark.parametrize("kind", [DummyVecEnv, SubprocVecEnv])
@pytest.mark.slow
def test_the_monitor_outside_records_our_totals_and_the_penalty(kind, tmp_path):
    envs = wrappers.make_vec_env(
        CARS,
        wrapper_class=partial(protect, filter="paper"),
        wrapper_kwargs={"penalty": 100.0},
        env_kwargs={"max_episode_steps": 20},
        vec_env_cls=kind,
        monitor_dir=str(tmp_path),
        seed=0,
    )
    infos = [step[3][0] for step in drive(envs, [5.0, -5.0, 4.0], 20)]
    episode = infos[-1]["episode"]
    assert episode["episode_interventions"] == sum(info["intervened"] for info in infos) > 0
    assert episode["episode_cost"] == sum(info["cost"] for info in infos)
    assert episode["episode_uncertified"] == 20
    assert episode["r"] < -80
    assert "episode_interventions" in (tmp_path / "0.monitor.csv").read_text()


def test_a_last_step_violation_is_counted_once():
    envs = wrappers.make_vec_env(Rail, env_kwargs={"start": 0.75})
    assert [step[3][0]["cost"] for step in drive(envs, [1.0], 6)] == [0, 0, 1] * 2


def test_a_mismatch_is_raised_before_any_subprocess_starts():
    with pytest.raises(errors.ModelMismatchError, match="pole_mass"):
        wrappers.make_vec_env(
            "LatentCartpole-v0",
            wrapper_class=wrappers.LatentCBFFilter,
            env_kwargs={"pole_mass": 1.0},
            vec_env_cls=SubprocVecEnv,
        )


def test_the_adapter_returns_what_dummy_vec_env_does():
    rails = gymnasium.vector.SyncVectorEnv([Rail] * 2, autoreset_mode="SameStep")
    ours, theirs = SB3VecEnv(guarded(rails)), DummyVecEnv([lambda: guarded(Rail())] * 2)
    for found, expected in zip(drive(ours, [1.0], 7), drive(theirs, [1.0], 7), strict=True):
        np.testing.assert_equal(found, expected)


def test_the_adapter_needs_same_step_autoreset_and_serves_evaluate_policy():
    with pytest.raises(errors.InvalidInputError, match="SameStep"):
        SB3VecEnv(gymnasium.make_vec(CARS, 2))
    envs = gymnasium.make_vec("LatentCartpole-v0", 2, autoreset_mode="SameStep")
    mean, _ = evaluate_policy(agents.LQRAgent(envs), VecMonitor(SB3VecEnv(envs)), 2)
    assert 480 < mean <= 500
