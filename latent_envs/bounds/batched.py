"""Calls to users' batched functions, with the shapes of their results checked."""

from collections.abc import Callable
from typing import Any

import numpy as np

from latent_envs.arrays import Floats, as_floats
from latent_envs.errors import InvalidInputError

Batched = Callable[[Floats], Any]

# Rows in one call, so that a million samples through a wide network fit in memory.
CHUNK = 16_384


def rows_of(function: Batched, rows: Floats, name: str, width: int | None = None) -> Floats:
    """Call ``function`` on copies of ``rows``; it must give one value or one vector for each."""
    parts = []
    for start in range(0, len(rows), CHUNK):
        chunk = rows[start : start + CHUNK].copy()
        result = as_floats(function(chunk), f"the result of {name}")
        table = result[:, None] if result.ndim == 1 else result
        if table.ndim != 2 or len(table) != len(chunk) or width not in (None, table.shape[1]):
            each = {None: "a vector", 1: "one value"}.get(width, f"{width} values")
            raise InvalidInputError(
                f"{name} must return {each} for each of {len(chunk)} rows, got shape {result.shape}"
            )
        parts.append(table)
    return np.concatenate(parts) if parts else np.empty((0, width or 1))


def values_of(function: Batched, rows: Floats, name: str) -> Floats:
    """The same, for a function with one value a row."""
    return rows_of(function, rows, name, 1)[:, 0]
