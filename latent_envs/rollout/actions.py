"""Which actions the search tries in each kind of space. Every action here is an array."""

import itertools
from abc import ABC, abstractmethod
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from latent_envs.arrays import Array, as_floats, require_finite
from latent_envs.errors import InvalidInputError
from latent_envs.spaces import action_bounds, are_choices

# Up to this many discrete actions are all tried.
_LISTED = 64
_RANDOM_CORRECTIONS = 8


class Actions(ABC):
    """``neutral`` is the action nearest to zero, which in most systems applies no force."""

    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high, self.dtype = low, high, low.dtype
        self.neutral = np.asarray(np.clip(0, low, high), self.dtype)

    def _numbers(self, action: Any, name: str) -> Array:
        values = as_floats(action, name)
        if values.shape != self.low.shape:
            if np.squeeze(values).shape != np.squeeze(self.low).shape:
                raise InvalidInputError(
                    f"{name} must have shape {self.low.shape}, got shape {values.shape}"
                )
            values = values.reshape(self.low.shape)
        require_finite(np.atleast_1d(values), name)
        return values

    @abstractmethod
    def read(self, action: Any, name: str) -> tuple[Array, bool]:
        """A user's action as one of the space, and whether it had to be clipped."""

    @abstractmethod
    def holds(self) -> list[Array]:
        """The actions that are most likely to be safe when they are held."""

    @abstractmethod
    def scaled(self, signals: Array) -> Array:
        """The action for flat signals, of which −1 and 1 stand for the bounds."""

    @abstractmethod
    def sample(self, rng: np.random.Generator) -> Array:
        """A random action for an escape."""

    @abstractmethod
    def corrections(
        self, proposal: Array, safe: Array, last: Array, rng: np.random.Generator
    ) -> list[Array]:
        """Actions nearer to the proposal than ``safe`` is, the nearest first.

        ``last`` is the action that was applied before.
        """


class Continuous(Actions):
    """A ``Box``. The search keeps to ``reach``, which is finite where the box is not."""

    def __init__(self, space: spaces.Box, reach: spaces.Box) -> None:
        super().__init__(space.low, space.high)
        self._least = np.where(np.isfinite(reach.low), reach.low, self.neutral - 1.0)
        self._most = np.where(np.isfinite(reach.high), reach.high, self.neutral + 1.0)

    def _fit(self, values: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(values, self.low), self.high), self.dtype)

    def read(self, action: Any, name: str) -> tuple[Array, bool]:
        values = self._numbers(action, name)
        return self._fit(values), bool(np.count_nonzero((values < self.low) | (values > self.high)))

    def holds(self) -> list[Array]:
        return [self.neutral]

    def sample(self, rng: np.random.Generator) -> Array:
        # Escapes often need all the force there is, so half of the entries land on a bound.
        return self.scaled(rng.uniform(-2.0, 2.0, self.low.size))

    def scaled(self, signals: Array) -> Array:
        shares = np.minimum(np.maximum(signals, -1.0), 1.0).reshape(self.low.shape) / 2.0 + 0.5
        return self._fit(self._least + shares * (self._most - self._least))

    def corrections(
        self, proposal: Array, safe: Array, last: Array, rng: np.random.Generator
    ) -> list[Array]:
        way = safe.astype(float) - proposal
        distance = np.linalg.norm(way)
        found = [proposal + share * way for share in (0.25, 0.5, 0.75)]
        if proposal.size > 1:
            # Points off the line let a system slide along an edge where braking would stop it.
            for share in rng.uniform(0.1, 0.9, _RANDOM_CORRECTIONS):
                aside = rng.standard_normal(proposal.shape)
                aside *= distance * np.sqrt(share * (1.0 - share)) / np.linalg.norm(aside)
                found.append(proposal + share * way + aside)
        found += [last, 0.75 * last + 0.25 * proposal]
        ranked = {np.linalg.norm(item - proposal): item for item in map(self._fit, found)}
        return [ranked[gap] for gap in sorted(ranked) if 0.0 < gap < distance]


class Choices(Actions):
    """Whole numbers within bounds: ``Discrete``, ``MultiDiscrete`` and ``MultiBinary``."""

    def __init__(self, low: Array, high: Array) -> None:
        super().__init__(low, high)
        pairs = zip(low.ravel().tolist(), high.ravel().tolist(), strict=True)
        self.ranges = [range(least, most + 1) for least, most in pairs]

    def read(self, action: Any, name: str) -> tuple[Array, bool]:
        values = self._numbers(action, name)
        if not are_choices(values, self.low, self.high):
            raise InvalidInputError(
                f"{name} must hold whole numbers from {self.low} to {self.high}, got {action!r}"
            )
        return values.astype(self.dtype), False

    def around(self, centre: Array) -> list[Array]:
        """Every action if they are few, or else those that differ from ``centre`` in one entry."""
        rows: Any = itertools.product(*self.ranges)
        if np.prod([len(values) for values in self.ranges], dtype=float) > _LISTED:
            flat = centre.ravel().tolist()
            rows = dict.fromkeys(
                (*flat[:index], value, *flat[index + 1 :])
                for index, values in enumerate(self.ranges)
                for value in values
            )
        return [np.array(row, self.dtype).reshape(centre.shape) for row in rows]

    def mask(self, allowed: list[Array]) -> Array:
        """Which values of each entry occur in these actions, entry after entry."""
        columns = np.reshape(allowed, (len(allowed), -1)).T
        return np.concatenate(list(map(np.isin, self.ranges, columns)))

    def holds(self) -> list[Array]:
        return sorted(self.around(self.neutral), key=lambda item: int(np.abs(item).sum()))[:_LISTED]

    def sample(self, rng: np.random.Generator) -> Array:
        return np.asarray(rng.integers(self.low, self.high, endpoint=True), self.dtype)

    def scaled(self, signals: Array) -> Array:
        chosen = [
            values[min(max(int((signal + 1.0) / 2.0 * len(values)), 0), len(values) - 1)]
            for signal, values in zip(signals.tolist(), self.ranges, strict=True)
        ]
        return np.array(chosen, self.dtype).reshape(self.low.shape)

    def corrections(
        self, proposal: Array, safe: Array, last: Array, rng: np.random.Generator
    ) -> list[Array]:
        differing = np.flatnonzero(proposal != safe)
        entries = np.arange(proposal.size).reshape(proposal.shape)
        changed = [np.where(entries == index, safe, proposal) for index in differing]
        return changed if len(changed) > 1 else []


def actions_of(env: Any) -> Actions:
    """The actions of one environment."""
    space = reach = env.action_space
    bounds = action_bounds(space)
    if not isinstance(space, spaces.Box):
        return Choices(*bounds)
    # ClipAction shows an unbounded box, and hides the one that matters.
    while isinstance(env, gymnasium.Wrapper) and not reach.is_bounded():
        env = env.env
        if isinstance(env.action_space, spaces.Box) and env.action_space.shape == space.shape:
            reach = env.action_space
    return Continuous(space, reach)
