"""A policy for the task, which knows nothing of safety."""

from collections.abc import Callable
from typing import Any

import numpy as np

from latent_envs.arrays import Array
from latent_envs.errors import InvalidInputError
from latent_envs.suite.navigation.system import BINS, Navigation


def seek_goal(observation: Array) -> Array:
    """Drive straight at the goal, through any hazard on the way. It takes a batch too."""
    velocity, goal = observation[..., BINS : BINS + 2], observation[..., BINS + 2 :]
    bearing = goal / np.maximum(np.linalg.norm(goal, axis=-1, keepdims=True), 1e-9)
    return np.asarray(np.clip(2.0 * bearing - velocity, -1.0, 1.0), np.float32)


def goal_seeker(env: Any) -> Callable[[Array], Array]:
    """``seek_goal``, if this is its environment."""
    if not isinstance(getattr(env.unwrapped, "system", None), Navigation):
        raise InvalidInputError(f"this agent is for {Navigation.env_id} only")
    return seek_goal
