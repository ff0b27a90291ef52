"""The adapter to Safety-Gymnasium's interface."""

from typing import Any

import gymnasium
from gymnasium.utils import RecordConstructorArgs

from latent_envs.errors import InvalidInputError

NO_COST = 'SafetyGymnasiumStep needs info["cost"], which this environment does not give'


class SafetyGymnasiumStep(gymnasium.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """``step`` returns (observation, reward, cost, terminated, truncated, info).

    No Gymnasium wrapper understands that, so this one goes outermost.
    """

    def __init__(self, env: gymnasium.Env[Any, Any]) -> None:
        if not isinstance(env, gymnasium.Env):
            raise InvalidInputError(
                f"SafetyGymnasiumStep wraps one Gymnasium environment, got {type(env).__name__}. "
                "For a vector environment, use latent_envs.wrappers.vector."
            )
        RecordConstructorArgs.__init__(self)
        gymnasium.Wrapper.__init__(self, env)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if "cost" not in info:
            raise InvalidInputError(NO_COST)
        return observation, reward, float(info["cost"]), terminated, truncated, info
