"""Getting statuses through Gymnasium's array conversions, such as ``NumpyToTorch``."""

import contextlib
import importlib
from functools import cache
from typing import Any

import numpy as np
from gymnasium.error import DependencyNotInstalled


class Objects(np.ndarray[Any, Any]):
    """An array of objects in a vector ``info``. Its class tells the conversion to look inside."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        # The result of a comparison is an ordinary array.
        return array[()] if return_scalar else array.view(np.ndarray)


@cache
def allow_conversion() -> None:
    """Gymnasium takes a string for a sequence of arrays, and fails on an array of objects."""
    with contextlib.suppress(ImportError, DependencyNotInstalled):
        convert = importlib.import_module("gymnasium.wrappers.array_conversion").array_conversion

        def convert_each(values: Objects, *target: Any, **options: Any) -> Objects:
            converted = values.copy()
            for index, value in enumerate(values):
                converted[index] = convert(value, *target, **options)
            return converted

        convert.register(Objects, convert_each)
        if str not in convert.registry:
            convert.register(str, lambda text, *target, **options: text)
