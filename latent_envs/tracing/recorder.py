"""Builds a graph one operation at a time, folding constants and sharing repeated work."""

import math
from collections.abc import Sequence
from typing import Any, NoReturn

from latent_envs.errors import TracingError
from latent_envs.tracing.graph import MOST_OPERATIONS, Graph
from latent_envs.tracing.operations import NUMBER, PARTIAL

# Derivatives are larger than the functions that they come from.
_MOST_RECORDED = 60 * MOST_OPERATIONS


class Recorder:
    """``refusal`` keeps the first error, in case the traced function catches it."""

    def __init__(self, inputs: int) -> None:
        self.inputs = inputs
        self.nodes: list[tuple[Any, ...]] = [("input",)] * inputs
        self.is_total = [True] * inputs
        self.refusal: TracingError | None = None
        self._known: dict[tuple[Any, ...], int] = {}

    def refuse(self, cause: str) -> NoReturn:
        self.refusal = self.refusal or TracingError(cause)
        raise TracingError(cause)

    def number(self, value: float) -> int:
        if not math.isfinite(value):
            self.refuse(f"it holds the number {value}")
        return self._add((NUMBER, value), True)

    def operation(self, name: str, *operands: int) -> int:
        if name in ("add", "multiply"):
            operands = tuple(sorted(operands))
        total = name not in PARTIAL and all(self.is_total[index] for index in operands)
        return self._add((name, *operands), total)

    def _add(self, node: tuple[Any, ...], total: bool) -> int:
        if node not in self._known:
            if len(self.nodes) > _MOST_RECORDED:
                self.refuse(f"it is too large: the limit is {MOST_OPERATIONS:,} operations")
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
            self.is_total.append(total)
        return self._known[node]

    def finish(self, outputs: Sequence[int]) -> Graph:
        """The graph of what these values need."""
        needed = set(outputs)
        for place in range(len(self.nodes) - 1, self.inputs - 1, -1):
            if place in needed and self.nodes[place][0] != NUMBER:
                needed.update(self.nodes[place][1:])
        kept = sorted(needed | set(range(self.inputs)))
        moved = {place: index for index, place in enumerate(kept)}
        nodes = [self.nodes[place] for place in kept[self.inputs :]]
        return Graph(
            self.inputs,
            tuple(n if n[0] == NUMBER else (n[0], *map(moved.__getitem__, n[1:])) for n in nodes),
            tuple(moved[place] for place in outputs),
        )
