"""Functions that take symbols and plain numbers alike, so that one formula serves both."""

from typing import Any

import numpy as np

from latent_envs.arrays import Array, as_floats
from latent_envs.errors import InvalidInputError
from latent_envs.prover.symbols import Symbol, lift
from latent_envs.prover.tape import MAXIMUM, Tape


def _tape_of(*arrays: Array) -> Tape | None:
    values = (value for array in arrays if array.dtype == object for value in array.flat)
    return next((value.tape for value in values if isinstance(value, Symbol)), None)


def affine(matrix: Any, symbols: Any, offset: Any = None) -> Array:
    """Return ``matrix @ symbols + offset``, as one dense operation. A batch goes in rows.

    Args:
        matrix: Numbers ``(outputs, inputs)``.
        symbols: Symbols or numbers, ``(inputs,)`` or ``(rows, inputs)``.
        offset: Numbers ``(outputs,)``.
    """
    weights = as_floats(matrix, "matrix")
    values = np.asarray(symbols)
    if weights.ndim != 2 or values.shape[-1:] != weights.shape[1:]:
        raise InvalidInputError(
            f"affine needs a matrix of shape (m, n) and n values, got shapes {weights.shape} "
            f"and {values.shape}"
        )
    shift = as_floats(0.0 if offset is None else offset, "offset")
    if shift.shape not in ((), (len(weights),)):
        raise InvalidInputError(f"offset must have shape ({len(weights)},), got {shift.shape}")
    shift = np.broadcast_to(shift, len(weights))
    tape = _tape_of(values)
    if tape is None:
        return np.asarray(values.astype(np.float64, copy=False) @ weights.T + shift)
    results = [
        Symbol(tape, slot)
        for row in values.reshape(-1, values.shape[-1])
        for slot in tape.record_dense(weights, [lift(tape, value).slot for value in row], shift)
    ]
    return np.array(results, dtype=object).reshape(*values.shape[:-1], len(weights))


def maximum(first: Any, second: Any) -> Any:
    """The larger of two values, element by element.

    Args:
        first: A symbol or a number, or an array of them in any shape.
        second: The same, in a shape that broadcasts with the first.
    """
    first, second = np.asarray(first), np.asarray(second)
    tape = _tape_of(first, second)
    if tape is None:
        return np.maximum(first.astype(np.float64), second.astype(np.float64))
    larger = np.frompyfunc(lambda a, b: lift(tape, a).apply(MAXIMUM, b), 2, 1)
    return larger(first, second)


def minimum(first: Any, second: Any) -> Any:
    """The smaller of two values, element by element.

    Args:
        first: A symbol or a number, or an array of them in any shape.
        second: The same, in a shape that broadcasts with the first.
    """
    # A product with a float, as negating an unsigned integer would wrap around.
    return -maximum(np.multiply(first, -1.0), np.multiply(second, -1.0))


def clip(value: Any, low: Any, high: Any) -> Any:
    """``value`` limited to [low, high], element by element.

    Args:
        value: A symbol or a number, or an array of them in any shape.
        low: The least result: a number, or an array that broadcasts with ``value``.
        high: The largest result, likewise.
    """
    return minimum(maximum(value, low), high)


def square(value: Any) -> Any:
    """``value`` squared, element by element. Its enclosure never goes below zero.

    Args:
        value: A symbol or a number, or an array of them in any shape.
    """
    if _tape_of(np.asarray(value)) is None:
        value = np.asarray(value, dtype=np.float64)
    return np.multiply(value, value)
