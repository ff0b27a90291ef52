"""Observations that are computed from the true states."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector.utils import batch_space

from latent_envs.arrays import Bools, Floats
from latent_envs.envs.vector_info import Info, VectorStep, as_actions
from latent_envs.wrappers.roles import Observing
from latent_envs.wrappers.vector.base import VectorFollower


class StateObservation(VectorFollower):
    """Shows a function of the states, in ``final_obs`` too."""

    def _show(self, view: Callable[[Floats], Floats], space: Box) -> None:
        self._view = view
        self.single_observation_space = space
        self.observation_space = batch_space(space, self.num_envs)

    def _on_reset(self, observations: Any, info: Info, fresh: Bools) -> Any:
        return self._view(self._current_states())

    def step(self, actions: Any) -> VectorStep:
        space = self.action_space
        if isinstance(space, Box):
            # SyncVectorEnv would step the rows that come before a bad one.
            as_actions(actions, space.shape)
        (_, rewards, terminated, truncated, info), rows, reached = self._advance(actions)
        if rows.final is not None:
            finals = np.full(self.num_envs, None)
            for row, seen in zip(
                *rows.final.nonzero(), self._view(reached[rows.final]), strict=True
            ):
                finals[row] = seen
            info["final_obs"] = finals
        return self._view(self._current_states()), rewards, terminated, truncated, info


class LatentObservation(Observing, StateObservation):
    """The policy sees z = E(x). ``extra`` takes one state, and its values are appended."""
