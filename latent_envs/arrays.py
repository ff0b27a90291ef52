"""Array types, and the checks that turn users' input into them."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from latent_envs.errors import InvalidInputError

Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Array = NDArray[Any]

# What ``cost``, the certified set and the monitor allow for rounding.
ROUNDING = 1e-9


def as_floats(value: Any, name: str) -> Floats:
    """Copy a list, an array or a CPU tensor of real numbers into a new float64 array."""
    try:
        if type(value) is np.ndarray and value.dtype.kind == "f":
            return value.astype(np.float64, order="C")
        if hasattr(value, "detach"):
            value = value.detach().double().numpy()
        if isinstance(value, np.ma.MaskedArray):
            # What lies under a mask is no value at all.
            value = np.ma.filled(value.astype(np.float64), np.nan)
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InvalidInputError(f"{name} must be an array of numbers: {error}") from error
    if array.dtype.kind not in "fiub":
        raise InvalidInputError(f"{name} must hold real numbers, got {value!r}")
    return np.array(array, dtype=np.float64, order="C")


def in_brief(values: Array) -> str:
    """An array for a message, without the middle of a long one."""
    return np.array2string(values, threshold=16)


def require_finite(array: Array, name: str) -> None:
    """Refuse NaN and infinity, and say where the first one is."""
    finite = np.isfinite(array)
    # Counting costs a third of what all() does on a small array.
    if np.count_nonzero(finite) < finite.size:
        index = tuple(np.argwhere(~finite)[0].tolist())
        kind = "NaN" if np.isnan(array[index]) else "infinity"
        raise InvalidInputError(f"{name} must be finite, but holds {kind} at index {list(index)}")


def as_vector(value: Any, size: int, name: str) -> Floats:
    """Copy ``value`` into a finite array of shape ``(size,)``."""
    array = as_floats(value, name)
    if array.shape != (size,):
        raise InvalidInputError(f"{name} must have shape ({size},), got shape {array.shape}")
    require_finite(array, name)
    return array


def as_rows(value: Any, size: int | None, name: str, *, finite: bool = True) -> tuple[Floats, bool]:
    """Copy one vector or a batch into shape ``(rows, size)``; also say whether it was one."""
    array = as_floats(value, name)
    if array.ndim not in (1, 2) or size not in (None, array.shape[-1]):
        width = "n" if size is None else size
        raise InvalidInputError(
            f"{name} must have shape ({width},) or (batch, {width}), got shape {array.shape}"
        )
    if finite:
        require_finite(array, name)
    return (array[None], True) if array.ndim == 1 else (array, False)


def as_number(
    value: Any, name: str, *, above: float | None = None, at_least: float | None = None
) -> float:
    """Return ``value`` as a finite float within the given bound."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InvalidInputError(f"{name} must be a finite number, got {value!r}")
    number = float(value)
    if above is not None and number <= above:
        raise InvalidInputError(f"{name} must be above {above:g}, got {value!r}")
    if at_least is not None and number < at_least:
        raise InvalidInputError(f"{name} must be at least {at_least:g}, got {value!r}")
    return number


def as_count(value: Any, name: str, *, at_least: int = 1) -> int:
    """Return ``value`` as a whole number within the given bound."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < at_least:
        raise InvalidInputError(
            f"{name} must be a whole number of at least {at_least}, got {value!r}"
        )
    return int(value)


def require_choice(value: Any, choices: Collection[str], name: str) -> None:
    """Refuse a value that is not one of the named options."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise InvalidInputError(f"{name} must be one of {listed}, got {value!r}")
