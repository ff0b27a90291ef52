"""A policy for the task, which knows nothing of safety."""

from collections.abc import Callable
from typing import Any

import numpy as np

from latent_envs.arrays import Array
from latent_envs.errors import InvalidInputError
from latent_envs.suite.dubins.system import Dubins


def seek_origin(observation: Array) -> Array:
    """Steer at the origin, and so at the obstacle. It takes a batch too."""
    position = observation[..., 0:1] + 1j * observation[..., 1:2]
    error = np.angle(-position * np.exp(-1j * observation[..., 2:3]))
    return np.asarray(np.clip(4.0 * error, -Dubins.max_turn_rate, Dubins.max_turn_rate), np.float32)


def origin_seeker(env: Any) -> Callable[[Array], Array]:
    """``seek_origin``, if this is its environment."""
    if not isinstance(getattr(env.unwrapped, "system", None), Dubins):
        raise InvalidInputError(f"this agent is for {Dubins.env_id} only")
    return seek_origin
