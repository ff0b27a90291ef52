"""Jacobians by central differences, and Lipschitz constants on samples."""

from typing import Any

import numpy as np

from latent_envs.arrays import Floats, as_count, as_floats, as_rows
from latent_envs.bounds.batched import Batched, rows_of
from latent_envs.bounds.search import WorstCase, worst_case
from latent_envs.errors import InvalidInputError

# Near the cube root of float64's precision, where truncation and rounding errors balance.
STEP = 6e-6


def jacobians(function: Batched, points: Any, jacobian: Batched | None = None) -> Floats:
    """The Jacobian of ``function`` at each row, in shape (rows, outputs, inputs).

    ``jacobian`` is used if given. Give it for a float32 function, which differences cannot resolve.

    Args:
        function: A function of points ``(rows, n)``, with a row of results for each.
        points: Points ``(rows, n)``.
        jacobian: Gives the Jacobians as ``(rows, outputs, n)``. By default, central differences do.
    """
    rows, _ = as_rows(points, None, "points", finite=False)
    if jacobian is not None:
        given = as_floats(jacobian(rows), "the result of jacobian")
        if given.ndim not in (2, 3) or (given.shape[0], given.shape[-1]) != rows.shape:
            raise InvalidInputError(
                f"jacobian must return shape ({len(rows)}, outputs, {rows.shape[1]}), "
                f"got shape {given.shape}"
            )
        return given[:, None] if given.ndim == 2 else given
    columns = []
    for direction in np.eye(rows.shape[1]):
        move = STEP * np.maximum(np.abs(rows), 1.0) * direction
        ahead, behind = rows + move, rows - move
        change = rows_of(function, ahead, "function") - rows_of(function, behind, "function")
        columns.append(change / ((ahead - behind) @ direction)[:, None])
    return np.stack(columns, axis=-1)


def singular_values(matrices: Floats) -> Floats:
    """Each matrix's singular values, largest first; NaN for a matrix that is not finite."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values = np.full((len(matrices), min(matrices.shape[1:])), np.nan)
    values[finite] = np.linalg.svd(matrices[finite], compute_uv=False)
    return values


def lipschitz_constant(
    function: Batched,
    points: Any,
    *,
    jacobian: Batched | None = None,
    feasible: Batched | None = None,
    rng: np.random.Generator,
) -> WorstCase:
    """The steepest slope ‖∂function‖₂ found at and near ``points``: an estimate from below.

    A slope bounds differences only along segments that it covers: see ``segment_points``.

    Args:
        function: A function of points ``(rows, n)``, with a row of results for each.
        points: Points ``(rows, n)``.
        jacobian: Gives the Jacobians as ``(rows, outputs, n)``. By default, central differences do.
        feasible: From points ``(rows, n)`` to booleans that say where the search may go.
        rng: The source of random numbers.
    """
    return worst_case(
        lambda rows: singular_values(jacobians(function, rows, jacobian))[:, 0],
        points,
        feasible=feasible,
        rng=rng,
    )


def segment_points(starts: Any, ends: Any, count: int = 5) -> Floats:
    """``count`` evenly spaced points on each segment, ends included, in rows.

    L must hold from f_z(E(x)) to E(f(x)), and that segment can leave the latent domain.

    Args:
        starts: One end of each segment, ``(rows, k)``.
        ends: The other end, ``(rows, k)``.
        count: How many points each segment gets.
    """
    first, _ = as_rows(starts, None, "starts")
    last, _ = as_rows(ends, first.shape[1], "ends")
    if len(first) != len(last):
        raise InvalidInputError(f"got {len(first)} starts but {len(last)} ends")
    points = np.linspace(first, last, as_count(count, "count", at_least=2))
    return points.reshape(-1, first.shape[1])
