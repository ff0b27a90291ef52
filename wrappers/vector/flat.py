"""``Dict`` observations as vectors, for a learner that takes nothing else."""

from typing import Any

import numpy as np
from gymnasium.spaces import flatten, flatten_space
from gymnasium.vector import VectorWrapper
from gymnasium.vector.utils import batch_space, iterate

from latent_envs.arrays import Array
from latent_envs.envs.vector_info import Info, VectorStep


class FlatObservation(VectorWrapper):
    """Gymnasium's own vector ``FlattenObservation`` leaves ``final_obs`` as it was."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.single_observation_space = flatten_space(env.single_observation_space)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def _flat(self, observation: Any) -> Any:
        return flatten(self.env.single_observation_space, observation)

    def _rows(self, observations: Any) -> Array:
        return np.stack([*map(self._flat, iterate(self.env.observation_space, observations))])

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        observations, info = self.env.reset(seed=seed, options=options)
        return self._rows(observations), info

    def step(self, actions: Any) -> VectorStep:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        for row in np.flatnonzero(info.get("_final_obs", ())):
            info["final_obs"][row] = self._flat(info["final_obs"][row])
        return self._rows(observations), rewards, terminated, truncated, info
