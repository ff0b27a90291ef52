"""Derivatives of graphs, as graphs.

At a corner of ``abs``, ``maximum`` or a norm, the slope holds the operation ``unit``. Its bounds
there cover every one-sided slope, so the mean value theorem holds with them.
"""

from typing import Any

import numpy as np

from latent_envs.tracing.graph import Graph
from latent_envs.tracing.terms import Terms, apply, record


def is_zero(value: Any) -> bool:
    return isinstance(value, float) and value == 0.0


def _times(factor: Any, change: Any) -> Any:
    return 0.0 if is_zero(change) else factor * change


def _change(name: str, value: Any, a: Any, da: Any, b: Any = 0.0, db: Any = 0.0) -> Any:
    """The change of an operation's ``value``, when its operands change by da and db."""
    match name:
        case "add" | "subtract":
            return apply(name, da, db)
        case "multiply":
            return 2.0 * (a * da) if a is b else _times(b, da) + _times(a, db)
        case "divide":
            return apply("divide", da - _times(value, db), b)
        case "maximum" | "minimum":
            side = apply("unit", a - b if name == "maximum" else b - a, 0.0)
            return _times(0.5 + 0.5 * side, da) + _times(0.5 - 0.5 * side, db)
        case "hypot" | "absolute":
            return _times(apply("unit", a, b), da) + _times(apply("unit", b, a), db)
        case "unit":
            # Undefined at the origin, where ``unit`` jumps.
            across = apply("unit", b, a)
            return across * (_times(across, da) - _times(value, db)) / apply("hypot", a, b)
        case "power":
            return value * (_times(apply("divide", b, a), da) + _times(apply("log", a), db))
        case "arctan2":
            return (_times(b, da) - _times(a, db)) / (a * a + b * b)
        case "sqrt":
            return 0.5 * da / value
        case "sin":
            return apply("cos", a) * da
        case "cos":
            return -apply("sin", a) * da
        case "tan":
            return (1.0 + value * value) * da
        case "tanh":
            return (1.0 - value * value) * da
        case "exp":
            return value * da
        case "log":
            return da / a
    return da / (1.0 + a * a)


def _with_change(name: str, *operands: Any) -> tuple[Any, Any]:
    pairs = [item if type(item) is tuple else (item, 0.0) for item in operands]
    value = apply(name, *(pair[0] for pair in pairs))
    if all(is_zero(pair[1]) for pair in pairs):
        return value, 0.0
    return value, _change(name, value, *(item for pair in pairs for item in pair))


def along(graph: Graph, point: Any, direction: Any) -> Any:
    """The outputs' rates of change, as terms, when the first inputs move in this direction."""
    changes = [*direction, *[0.0] * (graph.inputs - len(direction))]
    found = graph.replay(list(zip(point, changes, strict=True)), _with_change)
    return np.array([item[1] if type(item) is tuple else 0.0 for item in found], object).view(Terms)


def directional(graph: Graph, size: int) -> Graph:
    """(inputs, a direction of the first ``size``) ↦ the rates of change."""
    return record(lambda point, direction: along(graph, point, direction), graph.inputs, size)


def jacobian(graph: Graph, size: int) -> Graph:
    """The slopes in the first ``size`` inputs, output after output."""
    axes = np.eye(size).tolist()
    return record(lambda x: np.array([along(graph, x, axis) for axis in axes]).T, graph.inputs)
