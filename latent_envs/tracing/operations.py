"""The operations that a graph may hold. Their names are part of the file format."""

from collections.abc import Callable
from typing import Any

import numpy as np

NUMBER = "number"


def _unit(a: float, b: float) -> float:
    """The slope of ``hypot`` in its first argument, and with b = 0 that of ``abs``."""
    return a / np.hypot(a, b) if a or b else 0.0


# What each does to plain numbers. Its place here is its code in the kernels.
ON_NUMBERS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "hypot": np.hypot,
    "unit": _unit,
    "power": np.power,
    "arctan2": np.arctan2,
    "absolute": np.absolute,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "exp": np.exp,
    "log": np.log,
    "arctan": np.arctan,
}
ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, MINIMUM, HYPOT, UNIT, POWER, ARCTAN2 = range(10)
ABSOLUTE, SQRT, SIN, COS, TAN, TANH, EXP, LOG, ARCTAN = range(10, 19)

CODES = {name: code for code, name in enumerate(ON_NUMBERS)}
OPERANDS = {name: 2 if code < ABSOLUTE else 1 for name, code in CODES.items()}
# These are undefined somewhere.
PARTIAL = {"divide", "power", "sqrt", "tan", "log"}
