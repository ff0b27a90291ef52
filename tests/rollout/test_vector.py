"""The vector RolloutFilter, in each autoreset mode."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TimeLimit
from rollout_envs import Corridor, Nested

from latent_envs.errors import CopyError, InvalidInputError, WrapperOrderError
from latent_envs.suite.navigation.agents import seek_goal
from latent_envs.wrappers import RolloutFilter, vector


def make():
    return TimeLimit(Nested(action_space=spaces.Discrete(3, start=-1), start=0.95), 3)


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("inside", [False, True])
def test_three_episodes_count_three_interventions_each(mode, inside):
    if inside:
        envs = SyncVectorEnv([lambda: RolloutFilter(make(), horizon=2)] * 2, autoreset_mode=mode)
    else:
        envs = vector.RolloutFilter(SyncVectorEnv([make] * 2, autoreset_mode=mode), horizon=2)
    envs = vector.CertifiedSetMonitor(envs)
    assert envs.reset(seed=0)[1]["certified"].all()
    totals = []
    while len(totals) < 3:
        _, _, _, truncated, info = envs.step(np.array([1, -1]))
        if truncated.all():
            last = info.get("final_info", info)
            assert last["certified"].all()
            assert last["applied_action"].tolist() == [0, -1]
            totals.append(last["episode_interventions"].tolist())
            if mode is AutoresetMode.DISABLED:
                envs.reset(options={"reset_mask": truncated})
    assert totals == [[3, 0]] * 3


def test_masks_penalties_and_partial_resets():
    envs = vector.RolloutFilter(SyncVectorEnv([make] * 2), horizon=2, penalty=1.0)
    envs.reset(seed=0)
    np.testing.assert_allclose(envs.step([1, -1])[1], [-0.05, 0.85])
    assert envs.action_masks().tolist() == [[True, True, False], [True, True, True]]
    envs.reset(options={"reset_mask": np.array([False, True])})
    assert envs.step([1, 1])[4]["episode_interventions"].tolist() == [2, 1]
    with pytest.raises(InvalidInputError, match="2 actions"):
        envs.step([1])


@pytest.mark.slow
def test_native_rows_act_as_single_filters_do():
    envs = vector.RolloutFilter(gym.make_vec("LatentNavigation-v0", 2))
    singles = [RolloutFilter(gym.make("LatentNavigation-v0")) for _ in range(2)]
    observations, _ = envs.reset(seed=[3, 4])
    for seed, env in enumerate(singles, 3):
        env.reset(seed=seed)
    for _ in range(80):
        actions = seek_goal(observations)
        observations, _, _, _, info = envs.step(actions)
        own = [env.step(action)[0] for env, action in zip(singles, actions, strict=True)]
        np.testing.assert_array_equal(observations, own)
    assert info["episode_interventions"].any()
    assert not info["episode_cost"].any()


def test_what_it_cannot_see_into_is_refused_with_the_fix():
    with pytest.raises(CopyError, match='vectorization_mode="sync"'):
        vector.RolloutFilter(gym.make_vec("CartPole-v1", 2), safe="not-terminated")
    with pytest.raises(WrapperOrderError, match="NormalizeObservation"):
        vector.RolloutFilter(gym.wrappers.vector.NormalizeObservation(SyncVectorEnv([Corridor])))


def test_a_step_that_no_copy_of_a_native_row_takes_is_refused():
    class Doubling(gym.vector.VectorWrapper):
        def step(self, actions):
            return self.env.step(2 * actions)

    with pytest.raises(CopyError, match="Doubling has a step of its own"):
        vector.RolloutFilter(Doubling(gym.make_vec("LatentCartpole-v0", 2, disturbance="random")))
