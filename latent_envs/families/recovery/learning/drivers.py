"""What stands in for the user's agent in training: attacks, and the user's own policies."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from latent_envs.arrays import Floats, as_vector
from latent_envs.families.recovery.learning.experience import log_uniform
from latent_envs.policies import begin_episode, private_copy
from latent_envs.spaces import ActionCoding

# How often each kind drives. Where the user gave no policy, the attacks share all of the time.
_POLICY_SHARE, _UNIFORM_SHARE_OF_ATTACKS = 0.45, 0.35


class Driver:
    """Proposes actions as vectors, in one manner until it is told to ``change``."""

    def __init__(
        self, coding: ActionCoding, policies: Sequence[Any], rng: np.random.Generator
    ) -> None:
        self._coding, self._policies, self._rng = coding, policies, rng
        self._low, self._high = coding.low.astype(float), coding.high.astype(float)
        self.change()

    def change(self) -> None:
        """Take up uniform actions, held ones, or a policy, which gets noise half of the time."""
        rng = self._rng
        self.is_policy = bool(self._policies) and rng.random() < _POLICY_SHARE
        self._propose: Callable[[Any], Floats]
        if self.is_policy:
            self._index, self._noise = (
                int(rng.integers(len(self._policies))),
                rng.uniform(-0.4, 0.4),
            )
            self._act, self._propose = begin_episode(self._policies[self._index]), self._ask
        else:
            is_uniform = rng.random() < _UNIFORM_SHARE_OF_ATTACKS
            self._left, self._propose = 0, self._uniform if is_uniform else self._hold

    def __call__(self, observation: Any) -> Floats:
        return self._propose(observation)

    def _uniform(self, observation: Any) -> Floats:
        return self._coding.uniform(self._rng.random(len(self._low)))

    def _hold(self, observation: Any) -> Floats:
        coding, rng = self._coding, self._rng
        if self._left == 0:
            self._left = log_uniform(rng, 3, 300)
            draw = coding.extreme if rng.random() < 0.8 else coding.uniform
            self._held = draw(rng.random(len(self._low))).astype(float)
        self._left -= 1
        return self._held

    def _ask(self, observation: Any) -> Floats:
        coding, rng, size = self._coding, self._rng, len(self._low)
        name = f"the action of policies[{self._index}]"
        seen = private_copy(observation)
        action = as_vector(coding.vectors(self._act(seen), name, single=True), size, name)
        if self._noise > 0.0 and coding.discrete:
            action = np.where(rng.random(size) < self._noise, self._uniform(None), action)
        elif self._noise > 0.0:
            action = action + 0.5 * self._noise * (self._high - self._low) * rng.normal(size=size)
        return np.asarray(np.minimum(np.maximum(action, self._low), self._high))
