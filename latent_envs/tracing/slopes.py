"""Bounds on a graph's slopes that hold everywhere, and that follow from its form alone.

A distance has the slope 1 at every point, which no enclosure could show, as it leaves no room.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.tracing.graph import Graph

# Of one operand, with a slope of at most 1.
_GENTLE = {"absolute", "sin", "cos", "tanh", "arctan"}


class _Change(NamedTuple):
    """A value moves by at most ‖rows·Δz‖. An affine one has one row, and moves by just that."""

    rows: Floats
    is_affine: bool = False

    @property
    def slope(self) -> float:
        return float(np.linalg.norm(self.rows, 2)) if np.isfinite(self.rows).all() else math.inf


def steepest_slopes(graph: Graph) -> list[float]:
    """For each output, a Lipschitz constant that is right to rounding, or infinity."""
    axes = np.eye(graph.inputs)
    still = _Change(0.0 * axes[:1], is_affine=True)

    def apply(name: str, *operands: Any) -> _Change | None:
        if any(item is None for item in operands):
            return None
        a, b = (still if type(item) is float else item for item in (operands[0], operands[-1]))
        if name == "multiply" and float in map(type, operands):
            factor, moving = (operands[0], b) if a is still else (operands[1], a)
            return moving._replace(rows=factor * moving.rows)
        if name == "divide" and b is still:
            return a._replace(rows=a.rows / operands[1])
        if name in ("add", "subtract") and a.is_affine and b.is_affine:
            return _Change(a.rows + b.rows if name == "add" else a.rows - b.rows, is_affine=True)
        if name in _GENTLE:
            return _Change(a.rows)
        if name == "hypot":
            return _Change(np.asarray(np.linalg.qr(np.vstack([a.rows, b.rows]), "r")))
        if name not in ("add", "subtract", "maximum", "minimum"):
            return None
        if a is still or b is still:
            return _Change(b.rows if a is still else a.rows)
        adds = name in ("add", "subtract")
        return _Change(axes * (a.slope + b.slope if adds else max(a.slope, b.slope)))

    with np.errstate(all="ignore"):
        found = graph.replay([_Change(row[None], is_affine=True) for row in axes], apply)
    return [math.inf if x is None else 0.0 if type(x) is float else x.slope for x in found]
