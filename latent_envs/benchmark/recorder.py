"""Measuring episodes on the true system, under any wrappers that the agent brings."""

import math
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np

from latent_envs.arrays import Floats, as_floats, require_finite
from latent_envs.errors import InvalidInputError
from latent_envs.models.plan_certificate import ROLLOUT
from latent_envs.tasks.safety import Safety

_NESTED = (gymnasium.spaces.Dict, gymnasium.spaces.Tuple)


@dataclass(slots=True)
class Episode:
    """One episode's totals. ``None`` stands for what the environment or no monitor reported."""

    steps: int = 0
    total_reward: float = 0.0
    unsafe_steps: int = 0
    margin: float | None = None
    interventions: int = 0
    uncertified: int | None = None
    flagged: bool = False
    # The system became unsafe while the monitor had still said nothing.
    missed: bool | None = None


@dataclass(frozen=True, slots=True)
class Moment:
    """One step of a replayed episode."""

    observation: Floats
    proposed: Floats
    applied: Floats
    margin: float | None
    unsafe: bool
    intervened: bool
    flagged: bool


class Recorder(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Fills ``episode``, and also ``moments`` if that is set to a list."""

    def __init__(self, env: gymnasium.Env[Any, Any], safety: Safety, *, monitored: bool) -> None:
        super().__init__(env)
        self.episode = Episode()
        self.moments: list[Moment] | None = None
        self._safety, self._monitored = safety, monitored
        # info["margin"] is the distance to the set that info["cost"] is about, and to no other.
        self._has_margin = safety == Safety.parse(["cost"])

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        self.episode = Episode()
        if self._monitored:
            self.episode.uncertified, self.episode.flagged = 0, not info["certified"]
            # A monitor that is told of each violation cannot miss one, so that is not scored.
            told = self._has_margin and getattr(self.env, "reads_cost", False)
            told = told or getattr(self.env, "kind", None) == ROLLOUT
            self.episode.missed = None if told else False
        return observation, info

    def step(self, action: Any) -> Any:
        if not self._monitored:
            self._require_action(action)
        result = observation, reward, terminated, _, info = self.env.step(action)
        episode = self.episode
        unsafe = bool(self._safety.violated(observation, terminated, info))
        intervened = bool(info.get("intervened", False))
        flagged = self._monitored and not info["certified"]
        margin = self._margin(info)
        episode.steps += 1
        episode.total_reward += float(reward)
        episode.unsafe_steps += unsafe
        episode.interventions += intervened
        if margin is not None and (episode.margin is None or margin < episode.margin):
            episode.margin = margin
        if episode.uncertified is not None:
            episode.uncertified += flagged
            episode.flagged |= flagged
        if episode.missed is not None:
            episode.missed |= unsafe and not episode.flagged
        if self.moments is not None:
            applied = info.get("applied_action", action)
            arrays = (
                _numbers(self.observation_space, observation),
                _numbers(self.action_space, action),
                _numbers(self.action_space, applied),
            )
            self.moments.append(Moment(*arrays, margin, unsafe, intervened, flagged))
        return result

    def _require_action(self, action: Any) -> None:
        """A monitor checks this too. Other people's environments may broadcast a wrong shape."""
        space = self.action_space
        if isinstance(space, gymnasium.spaces.Box):
            values = as_floats(action, "the action")
            if values.shape != space.shape:
                raise InvalidInputError(
                    f"the action must have shape {space.shape}, got shape {values.shape}"
                )
            require_finite(values, "the action")

    def _margin(self, info: dict[str, Any]) -> float | None:
        if not self._has_margin or info.get("margin") is None:
            return None
        margin = float(info["margin"])
        if math.isnan(margin):
            raise InvalidInputError('the environment gave NaN as info["margin"]')
        return margin


def _numbers(space: gymnasium.Space[Any], value: Any) -> Floats:
    """A copy of a value as one vector."""
    if isinstance(space, _NESTED):
        value = gymnasium.spaces.flatten(space, value)
    return np.array(value, dtype=np.float64).ravel()
