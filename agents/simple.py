"""Agents that ignore what they see."""

from typing import Any

import numpy as np

from latent_envs.agents.base import Agent
from latent_envs.arrays import Floats, as_count, as_vector


def generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else as_count(seed, "seed", at_least=0))


class RandomAgent(Agent):
    """Uniform actions, whatever ``deterministic`` says.

    Args:
        env: The single, vector or Stable-Baselines3 environment that the agent will act in.
        seed: Fixes the agent's random choices.
    """

    _needs_state = False

    def __init__(self, env: Any, seed: int | None = None) -> None:
        super().__init__(env)
        self._rng = generator(seed)

    def act(self, observations: Floats) -> Floats:
        return self._coding.uniform(self._rng.random((len(observations), len(self._coding.low))))


class ConstantAgent(Agent):
    """The same action on every step; by default the top corner of the box.

    Args:
        env: The single, vector or Stable-Baselines3 environment that the agent will act in.
        action: The action to hold, ``(m,)``.
    """

    _needs_state = False

    def __init__(self, env: Any, action: Any = None) -> None:
        super().__init__(env)
        high = self._coding.high
        if action is not None:
            action = self._coding.vectors(action, "action", single=True)
        self._action = as_vector(high if action is None else action, len(high), "action")

    def act(self, observations: Floats) -> Floats:
        return np.tile(self._action, (len(observations), 1))
