"""Statuses as numbers, for a batch of environments."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorWrapper

from latent_envs.envs.vector_info import Info, VectorStep
from latent_envs.models.rule import STATUSES
from latent_envs.wrappers.vector.base import require_vector

_CODES = {status: code for code, status in enumerate(STATUSES)}


class StatusCodes(VectorWrapper):
    """``info["filter_status"]`` holds indices in ``StatusCodes.names``, and −1 for no status.

    Args:
        env: A vector environment with filters in it or over it.
    """

    names = STATUSES

    def __init__(self, env: Any) -> None:
        require_vector(env, self)
        super().__init__(env)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        observations, info = self.env.reset(seed=seed, options=options)
        return observations, _coded(info)

    def step(self, actions: Any) -> VectorStep:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        return observations, rewards, terminated, truncated, _coded(info)


def _coded(info: Info) -> Info:
    coded, statuses = dict(info), info.get("filter_status")
    if statuses is not None and statuses.dtype == object:
        coded["filter_status"] = np.array([_CODES.get(status, -1) for status in statuses])
    if "final_info" in info:
        coded["final_info"] = _coded(info["final_info"])
    return coded
