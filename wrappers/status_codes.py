"""Statuses as numbers, for code that takes no strings in ``info``."""

from typing import Any

import gymnasium
from gymnasium.utils import RecordConstructorArgs

from latent_envs.envs.vector_info import Info
from latent_envs.models.rule import STATUSES
from latent_envs.wrappers.base import require_single


class StatusCodes(gymnasium.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """``info["filter_status"]`` becomes its index in ``StatusCodes.names``.

    Gymnasium's vector environments gather strings into arrays of objects, which its array
    conversions refuse. This wrapper goes outside the filter and the monitor.

    Args:
        env: A filtered environment.

    Examples:
        >>> import gymnasium
        >>> from latent_envs.wrappers import LatentCBFFilter, StatusCodes
        >>> env = StatusCodes(LatentCBFFilter(gymnasium.make("LatentTwoCar-v0")))
        >>> StatusCodes.names[env.reset(seed=0)[1]["filter_status"]]
        'passed'
    """

    names = STATUSES

    def __init__(self, env: gymnasium.Env[Any, Any]) -> None:
        require_single(env, self)
        RecordConstructorArgs.__init__(self)
        gymnasium.Wrapper.__init__(self, env)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, _coded(info)

    def step(self, action: Any) -> Any:
        *values, info = self.env.step(action)
        return *values, _coded(info)


def _coded(info: Info) -> Info:
    status = info.get("filter_status")
    return {**info, "filter_status": STATUSES.index(status)} if isinstance(status, str) else info
