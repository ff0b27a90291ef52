"""The agent that tries to break the safe set."""

from typing import Any

import numpy as np

from latent_envs.agents.attacks import attacks_on
from latent_envs.agents.base import Agent, attribute_of, require_plain
from latent_envs.agents.simple import generator
from latent_envs.arrays import Floats, require_choice

_MEAN_STEPS_PER_ATTACK = 60


class AdversarialAgent(Agent):
    """Attack the safe set, changing the attack at random times unless one is named.

    The two cars have ``"spinning"``, ``"tunnelling"``, ``"chasing"`` and ``"pressing"``; the
    cartpole has ``"toppling"`` and ``"fleeing"``. Every environment has ``"slamming"``,
    which holds a corner of the action box.
    """

    def __init__(self, env: Any, attack: str = "mixed", seed: int | None = None) -> None:
        super().__init__(env)
        known = attacks_on(attribute_of(env, "system"))
        if known:
            require_plain(env, self)
        known["slamming"] = self._slam
        require_choice(attack, ("mixed", *known), "attack")
        self._attacks = list(known.values()) if attack == "mixed" else [known[attack]]
        self._rng = generator(seed)
        self._switch()

    def _switch(self) -> None:
        rng, box = self._rng, self.action_space
        self._attack = self._attacks[rng.integers(len(self._attacks))]
        self._corner = np.where(rng.random(box.shape) < 0.5, box.low, box.high)
        self._steps_left = rng.geometric(1.0 / _MEAN_STEPS_PER_ATTACK)

    def _slam(self, states: Floats, rng: np.random.Generator) -> Floats:
        return np.tile(self._corner, (len(states), 1))

    def act(self, observations: Floats) -> Floats:
        if self._steps_left == 0:
            self._switch()
        self._steps_left -= 1
        return self._attack(observations, self._rng)
