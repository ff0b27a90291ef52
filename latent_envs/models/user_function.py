"""Calling a user's function, and naming it when its answer is wrong."""

import sys
from typing import Any

import numpy as np

from latent_envs.arrays import Floats, as_floats, require_finite
from latent_envs.errors import InvalidInputError


class UserFunction:
    """A callable or a torch module. It gets copies, so it cannot change the filter's arrays."""

    def __init__(self, function: Any, name: str) -> None:
        if not callable(function):
            raise InvalidInputError(f"{name} must be a function, got {function!r}")
        self._function, self._name = function, name

    def raw(self, point: Floats, *context: Any) -> Any:
        # If the function is a torch module, its owner has imported torch already.
        torch = sys.modules.get("torch")
        try:
            if torch is None or not isinstance(self._function, torch.nn.Module):
                return self._function(point.copy(), *context)
            like = next(self._function.parameters(), torch.zeros(0, dtype=torch.float64))
            with torch.no_grad():
                arguments = (point.copy(), *context)
                return self._function(*(torch.as_tensor(item).to(like) for item in arguments))
        except Exception as error:
            raise InvalidInputError(
                f"{self._name} failed on an argument of shape {point.shape}: "
                f"{type(error).__name__}: {error}"
            ) from error

    def _array(self, point: Floats, *context: Any) -> Floats:
        return as_floats(self.raw(point, *context), f"the value of {self._name}")

    def finite(self, shape: tuple[int, ...] | None, point: Floats, *context: Any) -> Floats:
        """The value, which must be finite and of this shape; ``None`` asks for any vector."""
        value = np.atleast_1d(self._array(point, *context))
        if value.shape != (shape or (value.size,)) or value.size == 0:
            raise InvalidInputError(
                f"{self._name} must return shape {shape or '(latent_size,)'}, "
                f"got shape {value.shape}"
            )
        require_finite(value, f"the value of {self._name}")
        return value

    def scalar(self, point: Floats) -> float:
        """The value, which must be one number. NaN fails every condition that it enters."""
        value = self._array(point)
        if value.size != 1:
            raise InvalidInputError(f"{self._name} must return one number, got shape {value.shape}")
        return float(value.item())
