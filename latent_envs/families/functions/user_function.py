"""Calling a user's function, and naming it when its answer is wrong."""

import contextlib
import copy
import uuid
from typing import Any

import numpy as np

from latent_envs.arrays import Floats, as_floats, require_finite
from latent_envs.errors import InvalidInputError
from latent_envs.policies import call, is_module


def _is_boolean(value: Any) -> bool:
    dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
    return str(dtype).endswith("bool")


def _copied(context: Any) -> Any:
    if isinstance(context, np.ndarray):
        return context.copy()
    return context.clone() if hasattr(context, "detach") else copy.deepcopy(context)


class UserFunction:
    """A callable or a torch module. It gets copies, so it cannot change the filter's arrays."""

    def __init__(self, function: Any, name: str) -> None:
        if not callable(function):
            raise InvalidInputError(f"{name} must be a function, got {function!r}")
        # What a certificate's hash knows the function by. Copies share it.
        self.token = uuid.uuid4().hex
        self.function, self.name, self._in_double = function, name, None
        if is_module(function):
            # Dropout, or further training, would change a function after it has been checked.
            self.function = copy.deepcopy(function).eval()
            # In float32 its rounding alone would be a model error above γ = 0.
            self._in_double = copy.deepcopy(self.function).cpu().double()

    def raw(self, point: Floats, *context: Any) -> Any:
        try:
            if self._in_double is not None:
                # A module that casts its input, or holds plain tensors, needs its own dtype.
                with contextlib.suppress(RuntimeError):
                    return call(self._in_double, point.copy(), *map(_copied, context))
            return call(self.function, point.copy(), *map(_copied, context))
        except Exception as error:
            raise InvalidInputError(
                f"{self.name} failed on an argument of shape {point.shape}: "
                f"{type(error).__name__}: {error}. It was given {point}; the filter also tries "
                "points that unsafe actions would reach."
            ) from error

    def finite(self, shape: tuple[int, ...] | None, point: Floats, *context: Any) -> Floats:
        """The value, which must be finite and of this shape; ``None`` asks for any vector."""
        value = np.atleast_1d(as_floats(self.raw(point, *context), f"the value of {self.name}"))
        if value.shape != (shape or (value.size,)) or value.size == 0:
            raise InvalidInputError(
                f"{self.name} must return shape {shape or '(latent_size,)'}, "
                f"got shape {value.shape}"
            )
        require_finite(value, f"the value of {self.name}")
        return value

    def scalar(self, point: Floats) -> float:
        """The value, which must be one number. NaN fails every condition that it enters."""
        raw = self.raw(point)
        value = as_floats(raw, f"the value of {self.name}")
        # As a number, False is 0, which would count as safe.
        if not isinstance(raw, float) and _is_boolean(raw):
            raise InvalidInputError(f"{self.name} must return a number, not true or false")
        if value.size != 1:
            raise InvalidInputError(f"{self.name} must return one number, got shape {value.shape}")
        # Infinity, as for a missing obstacle, would turn the filter's differences into NaN.
        return min(float(value.item()), 1e200)
