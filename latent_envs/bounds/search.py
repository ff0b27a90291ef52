"""The worst value of a function on samples, then near the worst of them. This is not a proof."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from latent_envs.arrays import Array, Bools, Floats, as_count, as_rows
from latent_envs.bounds.batched import Batched, values_of
from latent_envs.errors import InvalidInputError

TRIALS = 16
FIRST_STEP = 0.25


@dataclass(frozen=True, eq=False)
class WorstCase:
    """The largest value found, and where. A NaN is reported as infinity, which fails any bound.

    Args:
        value: The largest value that was found.
        point: Where it was found, ``(n,)``.
    """

    value: float
    point: Floats


def _allowed(feasible: Batched | None, rows: Floats) -> Bools:
    if feasible is None:
        return np.ones(len(rows), dtype=np.bool_)
    return values_of(feasible, rows, "feasible") > 0.0


def _scores(function: Batched, rows: Floats) -> Floats:
    values = values_of(function, rows, "function")
    return np.where(np.isnan(values), np.inf, values)


def _moves(rng: np.random.Generator, rows: Floats, starts: int) -> Array:
    """Random moves of shape (starts, TRIALS, n), on the scale of the samples.

    Differences of samples follow a thin or tilted domain. Moves in a few coordinates slide along
    the faces of a box, where the worst case often is.
    """
    shape = (starts, TRIALS)
    moves = rows[rng.integers(len(rows), size=shape)] - rows[rng.integers(len(rows), size=shape)]
    half = moves[:, ::2]
    half *= rng.random(half.shape) < 0.5
    return moves * 2.0 ** rng.uniform(-3.0, 1.0, (*shape, 1))


def worst_case(
    function: Batched,
    points: Any,
    *,
    feasible: Batched | None = None,
    rng: np.random.Generator,
    starts: int = 64,
    iterations: int = 60,
) -> WorstCase:
    """Maximise ``function`` (rows → values) over ``points``, then climb from the best ``starts``.

    ``function`` sees only rows where ``feasible`` (rows → booleans) is true. Without ``feasible``,
    the climb stays in the samples' bounding box. NaN counts as the worst value.

    Args:
        function: A function of points ``(rows, n)``, with a row of results for each.
        points: Points ``(rows, n)``.
        feasible: From points ``(rows, n)`` to booleans that say where the search may go.
        rng: The source of random numbers.
        starts: From how many of the best points a climb starts.
        iterations: How many steps each climb takes.
    """
    starts = as_count(starts, "starts")
    iterations = as_count(iterations, "iterations", at_least=0)
    rows, _ = as_rows(points, None, "points")
    rows = rows[_allowed(feasible, rows)]
    if len(rows) == 0:
        raise InvalidInputError("points holds no feasible row to start from")
    scores = _scores(function, rows)
    chosen = np.argsort(-scores, kind="stable")[:starts]
    best, values = rows[chosen], scores[chosen]
    limits = (rows.min(axis=0), rows.max(axis=0)) if feasible is None else (-np.inf, np.inf)
    steps, each = np.full(len(best), FIRST_STEP), np.arange(len(best))
    for _ in range(iterations):
        if values.max() == np.inf:
            break
        moves = steps[:, None, None] * _moves(rng, rows, len(best))
        trials = np.clip(best[:, None] + moves, *limits).reshape(-1, rows.shape[1])
        allowed = _allowed(feasible, trials)
        found = np.full(len(trials), -np.inf)
        found[allowed] = _scores(function, trials[allowed])
        winners = each * TRIALS + found.reshape(-1, TRIALS).argmax(axis=1)
        better = found[winners] > values
        best[better], values[better] = trials[winners[better]], found[winners[better]]
        steps = np.minimum(steps * np.where(better, 1.2, 0.5), 1.0)
    worst = int(values.argmax())
    return WorstCase(float(values[worst]), best[worst])
