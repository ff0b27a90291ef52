"""What a model needs to know of an episode's past, as part of its state.

A full state is one vector: the newest measurement; its change in each of the last ``history - 1``
steps, the newest first; and the last ``delay + history - 1`` actions that were sent, the oldest
first. Whoever follows an episode keeps that vector and nothing else. Every method takes one state
or rows of them, and returns a new array.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from latent_envs.arrays import Array, Bools, Floats, as_floats, require_finite
from latent_envs.errors import InvalidInputError


@dataclass(frozen=True, kw_only=True, eq=False)
class Memory:
    """``size`` is the length of one measurement. Actions are clipped to ``low`` and ``high``."""

    size: int
    low: Array
    high: Array
    resting_action: Floats
    delay: int = 0
    history: int = 1

    @property
    def full_size(self) -> int:
        return self.size * self.history + self._action_count

    @property
    def _action_count(self) -> int:
        return len(self.low) * (self.delay + self.history - 1)

    def begin(self, measured: Floats) -> Floats:
        """Before an episode, the system is taken to have stood still under its resting action."""
        resting = np.tile(
            self.resting_action, (*measured.shape[:-1], self.delay + self.history - 1)
        )
        still = np.zeros((*measured.shape[:-1], self.size * (self.history - 1)))
        return np.concatenate([measured, still, resting], axis=-1)

    def advance(self, states: Floats, sent: Array, measured: Floats) -> Floats:
        """The full states after a step."""
        size, seen, inputs = self.size, self.size * self.history, len(self.low)
        sent = self._clipped(np.reshape(sent, (*states.shape[:-1], inputs)))
        parts = [measured, states[..., seen + inputs :], sent]
        if self.history > 1:
            parts[1:1] = measured - states[..., :size], states[..., size : seen - size]
        return np.concatenate(parts, axis=-1)

    def repeated(self, entries: Bools) -> Bools:
        """Where these entries of a measurement, or their changes, stand in a full state."""
        return np.append(np.tile(entries, self.history), [False] * self._action_count)

    def measured(self, states: Floats) -> Floats:
        """The newest measurement."""
        return states[..., : self.size].copy()

    def measured_again(self, states: Floats, measured: Floats) -> Floats:
        """With another newest measurement, as no step has been taken."""
        again = np.concatenate([measured, states[..., self.size :]], axis=-1)
        if self.history > 1:
            again[..., self.size : 2 * self.size] += measured - states[..., : self.size]
        return again

    def pending(self, states: Floats) -> Floats:
        """The actions in flight ``(..., delay, m)``."""
        flat = states[..., self.full_size - self.delay * len(self.low) :]
        return flat.reshape(*states.shape[:-1], self.delay, len(self.low)).copy()

    def acting(self, states: Floats, sent: Array) -> Floats:
        """The action that the system gets in the step in which ``sent`` is sent."""
        return self._clipped(self.pending(states)[..., 0, :] if self.delay else sent)

    def join(self, measured: Floats, pending: Any) -> Floats:
        """Full states from a user's measurements and actions in flight."""
        actions, batch = as_floats(pending, "pending"), measured.shape[:-1]
        if actions.shape != (shape := (*batch, self.delay, len(self.low))):
            raise InvalidInputError(
                f"pending must have shape {shape}: the {self.delay} actions in flight, the oldest "
                f"first. Got shape {actions.shape}"
            )
        require_finite(actions, "pending")
        flat = self._clipped(actions).reshape(*batch, self.delay * len(self.low))
        return np.concatenate([measured, flat], axis=-1)

    def replay(self, path: Floats, sent: Floats) -> Floats:
        """The full state after these measurements, the oldest first, and the actions between."""
        state = self.begin(path[0])
        for action, measured in zip(sent, path[1:], strict=True):
            state = self.advance(state, action, measured)
        return state

    def _clipped(self, actions: Array) -> Floats:
        return np.minimum(np.maximum(actions, self.low), self.high).astype(np.float64)
