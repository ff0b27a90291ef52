"""Finding a log's time column, and the places where it jumps or starts again."""

import re
from collections.abc import Callable, Collection, Sequence

import numpy as np

from latent_envs.arrays import Array, Bools, Floats
from latent_envs.data.columns import find_column, fold
from latent_envs.data.text import trim

_NAME = re.compile(
    r"(?:t|seconds|(?:date|sim)?[ _]?time(?:[ _]?(?:stamp|step))?|step)"
    r"(?:[ _](?:s|sec|ms|us|ns))? ?(?:\(.*\)|\[.*\])?"
)
_ADVICE = "sort the rows by time, or rename the column if it is not the time"


def find_clocks(header: Sequence[str], name: str | None, taken: Collection[int]) -> list[int]:
    """The position of the named time column, or of each unused one with a usual name."""
    if name:
        return [find_column(header, name, "time_column")]
    # Among names in small letters, T is as often a temperature.
    capitals = all(trim(cell)[:1] == trim(cell)[:1].upper() for cell in header)
    return [
        at
        for at, cell in enumerate(header)
        if at not in taken
        and _NAME.fullmatch(fold(cell))
        and (capitals or not re.match(r"T\b", trim(cell)))
    ]


def find_gaps(
    times: Floats, starts: Bools, error: Callable[[int, str], Exception], *, strict: bool
) -> Bools:
    """Mark each row inside an episode whose time falls, or comes after too long a wait.

    A column that goes up and down, such as the time that a solver took, is no clock: it is
    refused if ``strict``, and ignored otherwise. ``error`` takes a row and a problem.
    """
    waits = np.where(starts, np.nan, np.diff(times, prepend=np.nan))
    rises, falls = waits[waits > 0], waits < 0
    if falls.sum() > max(1, 4 * len(rises)):
        raise error(int(falls.argmax()), f"time runs backward; {_ADVICE}")
    if falls.sum() > max(2, len(rises) / 2) and not np.allclose(rises, rises[0]):
        if strict:
            raise error(int(falls.argmax()), f"the times are out of order; {_ADVICE}")
        return np.zeros_like(starts)
    if not len(rises):
        return falls
    late = waits > _longest_wait(rises)
    # An episode may have a slower clock than the others.
    edges = np.append(np.flatnonzero(starts), len(starts))
    for episode in np.unique(np.cumsum(starts)[late]):
        rows = slice(edges[episode - 1], edges[episode])
        if len(own := waits[rows][waits[rows] > 0]) > 1:
            late[rows] &= waits[rows] > _longest_wait(own)
    double = late & (waits < 2.5 * _middle(rises))
    if _is_rounding(np.flatnonzero(double[~starts])):
        late &= ~double
    return late | falls


def _middle(values: Floats) -> float:
    """The lower median, which is the usual step even if half of the steps are gaps."""
    return float(np.quantile(values, 0.5, method="lower"))


def _longest_wait(rises: Floats) -> float:
    """Halfway to one lost row, or further on a clock that jitters."""
    step = _middle(rises)
    return step + max(step / 2, 8 * _middle(np.abs(rises - step)))


def _is_rounding(rows: Array) -> bool:
    """Steps of 1.25 ticks are logged as 1, 1, 1, 2: the double steps come to a quick beat."""
    spacings = np.diff(rows)
    if len(spacings) < 3:
        return False
    beat = _middle(spacings)
    return beat <= 10 and bool(np.mean(np.abs(spacings - beat) <= 1) >= 0.75)
