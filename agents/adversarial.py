"""The agent that tries to break the safe set."""

from typing import Any

import numpy as np

from latent_envs.agents.base import Agent, attribute_of, require_plain
from latent_envs.agents.simple import generator
from latent_envs.agents.toolkit import toolkit_of
from latent_envs.arrays import Floats, require_choice

_MEAN_STEPS_PER_ATTACK = 60


class AdversarialAgent(Agent):
    """Attack the safe set, changing the attack at random times unless one is named.

    Every environment has ``"slamming"``, which holds a corner of the action box. A system with
    equations also has ``"toppling"`` and ``"fleeing"``, unless it brings attacks of its own or is
    seen in pictures.

    Args:
        env: The single, vector or Stable-Baselines3 environment that the agent will act in.
        attack: The name of one attack, or ``"mixed"``.
        seed: Fixes the agent's random choices.
    """

    _needs_state = False

    def __init__(self, env: Any, attack: str = "mixed", seed: int | None = None) -> None:
        super().__init__(env)
        known = toolkit_of(None if self._picture else attribute_of(env, "system")).attacks()
        if known:
            require_plain(env, self)
        known["slamming"] = self._slam
        require_choice(attack, ("mixed", *known), "attack")
        self._attacks = list(known.values()) if attack == "mixed" else [known[attack]]
        self._rng = generator(seed)
        self._switch()

    def _switch(self) -> None:
        rng, box = self._rng, self._coding
        self._attack = self._attacks[rng.integers(len(self._attacks))]
        shares = rng.random(len(box.low))
        self._corner = box.extreme(shares if box.discrete else 1.0 - shares)
        self._steps_left = rng.geometric(1.0 / _MEAN_STEPS_PER_ATTACK)

    def _slam(self, states: Floats, rng: np.random.Generator) -> Floats:
        return np.tile(self._corner, (len(states), 1))

    def act(self, observations: Floats) -> Floats:
        if self._steps_left == 0:
            self._switch()
        self._steps_left -= 1
        return self._attack(observations, self._rng)
