"""Environments whose ``step`` returns the cost as a value of its own, as Safety-Gymnasium's do."""

from typing import Any

import gymnasium
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

Step = tuple[Any, Any, bool, bool, dict[str, Any]]


def five_values(step: Any) -> Step:
    """What a step returned, in Gymnasium's form. A sixth value goes into ``info["cost"]``."""
    if len(step) == 6:
        observation, reward, cost, terminated, truncated, info = step
        return observation, reward, terminated, truncated, {**info, "cost": cost}
    return step  # type: ignore[no-any-return]


class FiveValues(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Applies ``five_values`` to each step. It is no part of the environment's spec."""

    @property
    def spec(self) -> Any:  # type: ignore[override]
        return self.env.spec

    def step(self, action: Any) -> Step:
        return five_values(self.env.step(action))


def with_five_values(env: gymnasium.Env[Any, Any]) -> gymnasium.Env[Any, Any]:
    """Adapt a user's environment under the wrappers of ``gymnasium.make``, which take only five."""
    holder, inner = None, env
    while type(inner) in (OrderEnforcing, PassiveEnvChecker, TimeLimit):
        holder = inner
        inner = holder.env  # type: ignore[attr-defined]
    package = type(inner).__module__.partition(".")[0]
    if package in ("gymnasium", "latent_envs") and type(inner).__name__ != "SafetyGymnasiumStep":
        return env
    if holder is None:
        return FiveValues(env)
    holder.env = FiveValues(inner)  # type: ignore[attr-defined]
    return env
