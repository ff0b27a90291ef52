"""Asking our own environments what really happened, whatever wrappers lie between."""

from typing import Any

import numpy as np

from latent_envs.arrays import Array, Bools, Floats
from latent_envs.envs.vector import LatentVectorEnv


class Witness:
    """Reads ``live_state`` and ``last_step`` of a native, Sync or Async vector environment."""

    def __init__(self, core: Any) -> None:
        self._core, self._native = core, isinstance(core, LatentVectorEnv)
        self._seen: Any = None

    def _states(self) -> Any:
        return self._core.live_state if self._native else self._core.call("live_state")

    def look(self, rows: Bools | None = None) -> None:
        """Note the states of ``rows``, or of all. Any other row that has moved stays noticed."""
        states = self._states()
        if rows is not None and not rows.all():
            expected = np.where(rows[:, None], states, self._seen)
            states = states if np.array_equal(expected, states) else expected
        self._seen = states

    def unmoved(self) -> bool:
        """Whether the states are still those of the last ``look``."""
        states = self._states()
        return states is self._seen or np.array_equal(states, self._seen)

    def shows(self, states: Floats) -> bool:
        """Whether these are the true states of the last ``look``."""
        return np.array_equal(states, self._seen)

    def received(self, actions: Array, rows: Bools) -> bool:
        """Whether each of ``rows`` took one step from the state last seen, with this action."""
        if self._native:
            last: tuple[Floats, Array] | None = self._core.last_step
            if last is None or last[0] is not self._seen:
                return False
            return last[1].tobytes() == actions.tobytes() or np.array_equal(last[1], actions)
        steps = self._core.call("last_step")
        return all(
            steps[row] is not None
            and np.array_equal(steps[row][0], self._seen[row])
            and np.array_equal(steps[row][1], actions[row])
            for row in np.flatnonzero(rows)
        )
