"""A graph on the prover's symbols."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from latent_envs.prover import tape
from latent_envs.prover.symbols import Symbol, lift
from latent_envs.tracing.graph import Graph


def _hypot(a: Symbol, b: Symbol) -> Symbol:
    return (a * a + b * b).sqrt()


_RULES: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "maximum": lambda a, b: a.apply(tape.MAXIMUM, b),
    "minimum": lambda a, b: -(-a).apply(tape.MAXIMUM, -b),
    "hypot": _hypot,
    "unit": lambda a, b: a.apply(tape.UNIT, b),
    "power": lambda a, b: (b * a.log()).exp(),
    # The half angle is undefined just where arctan2 jumps.
    "arctan2": lambda a, b: 2.0 * (a / (_hypot(a, b) + b)).arctan(),
    "absolute": abs,
    "tan": lambda a: a.sin() / a.cos(),
}


def on_symbols(graph: Graph, inputs: Sequence[Any]) -> list[Symbol]:
    """The outputs, for inputs of which at least one is a symbol."""
    own = next(item.tape for item in inputs if isinstance(item, Symbol))

    def apply(name: str, *operands: Any) -> Any:
        # A product with a plain number is a cheaper step for the prover.
        if name not in ("multiply", "divide") or not any(type(x) is Symbol for x in operands):
            operands = tuple(lift(own, item) for item in operands)
        return (_RULES.get(name) or getattr(Symbol, name))(*operands)

    return [lift(own, item) for item in graph.replay(inputs, apply)]
