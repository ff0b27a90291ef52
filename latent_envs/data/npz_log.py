"""The arrays of a log by their meaning, with the names that messages give them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from latent_envs.arrays import Array, Bools
from latent_envs.errors import TrajectoryFileError


@dataclass(frozen=True)
class Named:
    """An array with its name in the file."""

    name: str
    values: Array

    def __str__(self) -> str:
        return f"array {self.name!r} of shape {self.values.shape}"

    def refuse(self, wrong: Bools, problem: str) -> None:
        """Raise at the first entry that ``wrong`` marks."""
        if wrong.any():
            index = [int(at) for at in np.unravel_index(wrong.argmax(), self.values.shape)]
            value = self.values[tuple(index)]
            raise TrajectoryFileError(f"array {self.name!r}, index {index}: {value} {problem}")


@dataclass(frozen=True)
class Log:
    """The arrays of a file by their meaning. ``starts`` and ``ends`` flag first and last rows.

    ``stream_length`` is set for the log of a vector environment, once the rows of each of its
    environments stand together: it is the number of rows that each has.
    """

    states: Named
    actions: Named
    next_states: Named | None = None
    labels: Named | None = None
    starts: Sequence[Named] = ()
    ends: Sequence[Named] = ()
    clocks: Sequence[Named] = ()
    stream_length: int | None = None

    def stream_starts(self) -> Bools:
        """Mark the first row of each environment."""
        rows = len(self.states.values)
        return np.asarray(np.arange(rows) % (self.stream_length or rows) == 0)


def require_finite(*arrays: Named) -> None:
    """Refuse NaN and infinity."""
    for array in arrays:
        array.refuse(~np.isfinite(array.values), "is not finite")
