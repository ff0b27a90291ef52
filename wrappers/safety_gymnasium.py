"""The adapter to Safety-Gymnasium's interface."""

from typing import Any

import gymnasium
from gymnasium.utils import RecordConstructorArgs

from latent_envs.errors import InvalidInputError
from latent_envs.tasks.steps import five_values
from latent_envs.wrappers.base import require_single

NO_COST = 'SafetyGymnasiumStep needs info["cost"], which this environment does not give'


class SafetyGymnasiumStep(gymnasium.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """``step`` returns (observation, reward, cost, terminated, truncated, info).

    No Gymnasium wrapper understands that, so this one goes outermost.

    Args:
        env: An environment that reports ``info["cost"]``.
    """

    def __init__(self, env: gymnasium.Env[Any, Any]) -> None:
        require_single(env, self)
        RecordConstructorArgs.__init__(self)
        gymnasium.Wrapper.__init__(self, env)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = five_values(self.env.step(action))
        if "cost" not in info:
            raise InvalidInputError(NO_COST)
        return observation, reward, float(info["cost"]), terminated, truncated, info
