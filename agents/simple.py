"""Agents that ignore what they see."""

from typing import Any

import numpy as np

from latent_envs.agents.base import Agent
from latent_envs.arrays import Floats, as_count, as_vector


def generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else as_count(seed, "seed", at_least=0))


class RandomAgent(Agent):
    """Uniform actions, whatever ``deterministic`` says."""

    def __init__(self, env: Any, seed: int | None = None) -> None:
        super().__init__(env)
        self._rng = generator(seed)
        self._low = self.action_space.low.astype(np.float64)
        self._width = self.action_space.high - self._low

    def act(self, observations: Floats) -> Floats:
        return self._low + self._width * self._rng.random((len(observations), len(self._low)))


class ConstantAgent(Agent):
    """The same action on every step; by default the top corner of the box."""

    def __init__(self, env: Any, action: Any = None) -> None:
        super().__init__(env)
        high = self.action_space.high
        self._action = as_vector(high if action is None else action, len(high), "action")

    def act(self, observations: Floats) -> Floats:
        return np.tile(self._action, (len(observations), 1))
