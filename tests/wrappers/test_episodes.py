"""Totals and costs across the ends of episodes, for single and vector wrappers."""

from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import Autoreset
from rails import MODES, Rail, rail_model, run, steps_of

from latent_envs import wrappers
from latent_envs.wrappers import vector

CARS, CARTPOLE = "LatentTwoCar-v0", "LatentCartpole-v0"
both_families = pytest.mark.parametrize("family", [wrappers, vector], ids=["single", "vector"])
each_mode = pytest.mark.parametrize("mode", MODES)


def batch(family, makers, stack, mode=AutoresetMode.NEXT_STEP):
    """A vector environment, with the wrappers of ``stack`` inside it or outside."""
    if family is vector:
        return stack(vector, SyncVectorEnv(makers, autoreset_mode=mode))
    wrapped = [lambda make=make: stack(wrappers, make()) for make in makers]
    return SyncVectorEnv(wrapped, autoreset_mode=mode)


def guarded(family, env):
    return family.CertifiedSetMonitor(family.LatentCBFFilter(env, rail_model()))


def assert_three_episodes(infos):
    assert [info["episode_interventions"] for info in infos] == [1, 2, 3] * 3
    applied = [info["applied_action"][0] for info in infos]
    np.testing.assert_allclose(applied, [0.1, 0.09, 0.081] * 3, atol=1e-5)
    assert [info["episode_uncertified"] for info in infos] == [0] * 9


@both_families
@each_mode
def test_three_episodes_of_three_interventions(family, mode):
    calls = 11 if mode is AutoresetMode.NEXT_STEP else 9
    record = run(batch(family, [Rail] * 2, guarded, mode), np.ones((calls, 2, 1)))
    for row in range(2):
        assert_three_episodes(steps_of(record, row))


@pytest.mark.parametrize("inside", [True, False])
def test_three_episodes_under_the_autoreset_wrapper(inside):
    env = guarded(wrappers, Autoreset(Rail())) if inside else Autoreset(guarded(wrappers, Rail()))
    env.reset()
    infos = [env.step([1.0])[4] for _ in range(11)]
    assert_three_episodes([info for index, info in enumerate(infos) if index % 4 != 3])
    assert infos[3]["episode_interventions"] == 0


@both_families
@each_mode
def test_a_violation_on_the_last_step_is_counted_once(family, mode):
    def watched(family, env):
        return family.CertifiedSetMonitor(env, rail_model())

    rails = batch(family, [partial(Rail, 0.0), partial(Rail, 0.75)], watched, mode)
    envs = vector.SafetyGymnasiumStep(rails)
    envs.reset()
    costs, uncertified = [], []
    for _ in range(5):
        _, _, cost, _, truncated, info = envs.step(np.ones((2, 1), np.float32))
        costs.append(cost.tolist())
        uncertified.append(info.get("final_info", info)["episode_uncertified"][1])
        if mode is AutoresetMode.DISABLED and truncated.any():
            envs.reset(options={"reset_mask": truncated})
    assert costs == [[0, 0], [0, 0], [0, 1], [0, 0], [0, 0]]
    assert uncertified == [0, 0, 1, 0, 0]


@each_mode
@pytest.mark.parametrize("form", ["vector_entry_point", "sync"])
def test_the_environment_counts_a_last_step_violation_once(form, mode):
    options = {"autoreset_mode": mode}
    options = {"vector_kwargs": options} if form == "sync" else options
    envs = gymnasium.make_vec(CARTPOLE, 1, form, max_episode_steps=2, **options)
    envs.reset(seed=0, options={"state": [2.37, 1.0, 0.0, 0.0]})
    counted = []
    for _ in range(4):
        *_, truncated, info = envs.step(np.zeros((1, 1), np.float32))
        last = info.get("final_info", info)
        counted.append((last["cost"][0], last["episode_cost"][0]))
        assert last is info or info["cost"][0] == 0.0
        if mode is AutoresetMode.DISABLED and truncated[0]:
            envs.reset(options={"reset_mask": truncated})
    assert counted == [(0, 0), (1, 1), (0, 0), (0, 0)]


@both_families
@each_mode
def test_a_masked_reset_keeps_the_other_state_and_totals(family, mode):
    envs = batch(family, [partial(Rail, drift=0.001)] * 2, guarded, mode)
    envs.reset()
    envs.step(np.ones((2, 1)))
    # Gymnasium's own classes take the mask only as an array.
    mask = [True, False] if family is vector else np.array([True, False])
    observations, info = envs.reset(options={"reset_mask": mask})
    np.testing.assert_allclose(observations[:, 0], [0.9, 0.911], atol=1e-6)
    assert info["_episode_interventions"].tolist() == [True, False]
    info = envs.step(np.ones((2, 1)))[4]
    np.testing.assert_allclose(info["applied_action"][:, 0], [0.1, 0.089], atol=1e-5)
    assert info["episode_interventions"].tolist() == [1, 2]
    assert info["episode_uncertified"].tolist() == [1, 2]


@both_families
def test_a_first_row_of_zeros_leaves_later_rows_their_fractions(family):
    def start_at(x):
        env = gymnasium.make(CARS, disturbance="none")
        reset = env.reset
        env.reset = lambda **_: reset(options={"state": [x, 0, 0, 0, 0, 0]})
        return env

    def watched(family, env):
        return family.CertifiedSetMonitor(env)

    envs = batch(family, [partial(start_at, 9.0), partial(start_at, 1.25)], watched)
    for info in (envs.reset()[1], envs.step(np.zeros((2, 3), np.float32))[4]):
        for key in ("cost", "episode_cost", "margin", "certificate_value", "conjugacy_error"):
            assert info[key].dtype == np.float64
        assert info["certified"].dtype == bool
    assert info["cost"].tolist() == [0.0, 1.0]
    np.testing.assert_allclose(info["certificate_value"], [3.98, -3.77])


@both_families
def test_a_wrong_model_shows_in_the_true_cost_and_in_the_monitor(family):
    record = run(batch(family, [partial(Rail, drift=0.05)], guarded), np.ones((2, 1, 1)))
    first, second = steps_of(record, 0)
    assert (first["cost"], second["cost"]) == (0.0, 1.0)
    assert second["filter_status"] == "corrected"
    assert first["conjugacy_error"] == pytest.approx(0.05)
    assert not first["certified"]


@pytest.mark.parametrize("form", ["vector_entry_point", "sync"])
def test_driving_through_the_other_car_between_samples_costs(form):
    envs = gymnasium.make_vec(CARS, 1, form, dt=0.05, disturbance="none")
    envs.reset(options={"state": [6, 0, 0, 0, 0, 0]})
    # 2·cos 30°·4.5/(1.5·0.02) = 260 m/s towards car 2, which is 13 m in one step.
    observations, *_, info = envs.step([[0.0, -4.5, 4.5]])
    assert observations[0, 0] == pytest.approx(-6.99, abs=0.01)
    assert info["cost"][0] == 1.0
    assert info["margin"][0] == pytest.approx(-4.5)
