"""numba decorators with the library's settings.

Nothing uses ``fastmath``: the soundness arguments rely on IEEE rounding and on NaN failing every
comparison. Division by zero follows NumPy and gives infinity or NaN.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile on first use, and cache the machine code on disk."""
    return cast(Function, numba.njit(cache=True, error_model="numpy", nogil=True)(function))


def equation(function: Function) -> Function:
    """Leave a function as plain Python, and let compiled code call it too.

    One definition then serves floats in a kernel, NumPy arrays, and the prover's symbols.
    """
    return cast(Function, register_jitable(error_model="numpy")(function))
