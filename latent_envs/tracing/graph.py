"""A function as a list of operations. It is data: nothing in it is ever run as code."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.errors import InvalidInputError, TracingError
from latent_envs.serialise import stored
from latent_envs.tracing.machine import run_rows
from latent_envs.tracing.operations import CODES, NUMBER, OPERANDS

# The limits of a user's function, and so of one in a file.
MOST_OPERATIONS, MOST_DEPTH, MOST_VALUES = 20_000, 2_000, 1_024


def _is_below(index: Any, end: int) -> bool:
    return type(index) is int and 0 <= index < end


@stored
@dataclass(frozen=True, repr=False)
class Graph:
    """Values are numbered: first the inputs, then one for each of ``nodes``.

    A node is ``("number", 1.5)``, or an operation's name and the numbers of earlier values.
    """

    inputs: int
    nodes: tuple[tuple[Any, ...], ...]
    outputs: tuple[int, ...]

    def __post_init__(self) -> None:
        listed = type(self.nodes) is tuple and type(self.outputs) is tuple
        if not (listed and _is_below(self.inputs, 8 * MOST_VALUES)):
            raise InvalidInputError("an equation needs a count of inputs, nodes and outputs")
        for place, node in enumerate(self.nodes, self.inputs):
            name, *operands = node if type(node) is tuple and node else (None,)
            if name == NUMBER:
                valid = [type(item) is float and math.isfinite(item) for item in operands] == [True]
            else:
                valid = type(name) is str and OPERANDS.get(name) == len(operands)
                valid = valid and all(_is_below(item, place) for item in operands)
            if not valid:
                raise InvalidInputError(
                    f"value {place} of an equation is {node!r:.80}, which is neither a finite "
                    "number nor a known operation on earlier values"
                )
        if not all(_is_below(item, self.inputs + len(self.nodes)) for item in self.outputs):
            raise InvalidInputError("an output of an equation is not one of its values")

    def __repr__(self) -> str:
        return (
            f"<Graph: {self.inputs} inputs, {len(self.nodes)} nodes, {len(self.outputs)} outputs>"
        )

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Graph, (self.inputs, self.nodes, self.outputs)

    def replay(self, inputs: Sequence[Any], apply: Callable[..., Any]) -> list[Any]:
        """The outputs, where ``apply(name, *operands)`` does each operation. Numbers are floats."""
        values = list(inputs)
        assert len(values) == self.inputs
        for name, *operands in self.nodes:
            is_number = name == NUMBER
            values.append(operands[0] if is_number else apply(name, *[values[i] for i in operands]))
        return [values[index] for index in self.outputs]

    @cached_property
    def reads(self) -> list[frozenset[int]]:
        """For each output, the inputs that it depends on."""

        def union(name: str, *operands: Any) -> frozenset[int]:
            return frozenset().union(*(item for item in operands if type(item) is frozenset))

        found = self.replay([frozenset([index]) for index in range(self.inputs)], union)
        return [union("", item) for item in found]

    @cached_property
    def digest(self) -> str:
        """The same for two graphs that differ only in the order in which they were recorded."""

        def apply(name: str, *operands: Any) -> str:
            texts = sorted(map(str, operands)) if name in ("add", "multiply") else operands
            return hashlib.sha256(" ".join([name, *map(str, texts)]).encode()).hexdigest()

        outputs = self.replay([f"input {index}" for index in range(self.inputs)], apply)
        return apply(f"{self.inputs} inputs", *outputs)

    @cached_property
    def packed(self) -> Floats:
        """The array that ``machine`` runs, whose layout is described there."""
        places = range(self.inputs, self.inputs + len(self.nodes))
        nodes = dict(zip(places, self.nodes, strict=True))
        numbers = {place: node[1] for place, node in nodes.items() if node[0] == NUMBER}
        steps = {place: node for place, node in nodes.items() if node[0] != NUMBER}
        at = {place: i for i, place in enumerate([*range(self.inputs), *numbers, *steps])}
        registers = [*[0.0] * self.inputs, *numbers.values(), *[0.0] * len(steps)]
        code = [x for node in steps.values() for x in (CODES[node[0]], at[node[1]], at[node[-1]])]
        header = [self.inputs, len(at), len(steps), len(self.outputs)]
        outputs = [at[place] for place in self.outputs]
        return np.array([*header, *registers, *registers, *code, *outputs], dtype=np.float64)

    def __call__(self, *parts: Floats) -> Floats:
        """The outputs ``(rows, outputs)``, for inputs given as blocks of columns."""
        points = np.ascontiguousarray(np.concatenate(parts, axis=1, dtype=np.float64))
        if points.shape[1] != self.inputs:
            raise InvalidInputError(f"expected {self.inputs} values a row, got {points.shape[1]}")
        return run_rows(self.packed, points)


def require_graph(graph: Any, name: str, inputs: int | None, outputs: int | None) -> Graph:
    """Refuse what is not a graph of these sizes, or is beyond the limits."""
    if not isinstance(graph, Graph):
        raise InvalidInputError(f"{name} must be a traced function, got {graph!r:.80}")
    sizes = graph.inputs, len(graph.outputs)
    if inputs not in (None, sizes[0]) or outputs not in (None, sizes[1]) or 0 in sizes:
        raise InvalidInputError(
            f"{name} has {sizes[0]} inputs and {sizes[1]} outputs, and needs "
            f"{inputs or 'some'} and {outputs or 'some'}"
        )
    if len(graph.nodes) > MOST_OPERATIONS or max(sizes) > MOST_VALUES:
        raise TracingError(
            f"{name} is too large, with {len(graph.nodes):,} operations: the limit is "
            f"{MOST_OPERATIONS:,}, and {MOST_VALUES:,} inputs or outputs"
        )
    depths = [0] * graph.inputs
    for kind, *operands in graph.nodes:
        depths.append(0 if kind == NUMBER else 1 + max(depths[index] for index in operands))
    if max(depths) > MOST_DEPTH:
        raise TracingError(
            f"{name} is nested {max(depths):,} operations deep: the limit is {MOST_DEPTH:,}"
        )
    return graph
