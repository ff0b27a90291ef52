"""The list of operations that a traced function performs, in the form that the kernels read."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latent_envs.arrays import Floats

Integers = NDArray[np.int64]

# Linear operations come first: only those from PRODUCT on add more than rounding error.
CONSTANT, SUM, SCALE, DENSE, PRODUCT, MAXIMUM = range(6)
SQUARE, ABSOLUTE, RECIPROCAL, SQRT, SIN, COS, TANH, EXP, LOG, ARCTAN = range(6, 16)
# UNIT is a/√(a² + b²), and any number in [−1, 1] at the origin. ANY is always any such number.
UNIT, ANY = range(16, 18)

# The dense kernel takes this many inputs in one pass over its outputs.
BLOCK = 4


class Program(NamedTuple):
    """A finished tape. Each value has a slot, and the first slots are the box's dimensions.

    A row of ``steps`` is (operation, result slot, first slot, second slot, 0, 0), or for a dense
    step (DENSE, first result slot, start in ``sources``, inputs, outputs, start in ``weights``).
    """

    steps: Integers
    numbers: Floats  # one a step: the constant, the factor, or the sign of a sum's second term
    sources: Integers
    weights: Floats  # for each dense step, the transposed matrix and then the offset
    premises: Integers
    goals: Integers
    slots: int


class Tape:
    """Records operations. A scalar operation that is repeated gets its earlier slot."""

    def __init__(self, dimensions: int) -> None:
        self._slots = dimensions
        self._steps: list[tuple[int, ...]] = []
        self._numbers: list[float] = []
        self._sources: list[int] = []
        self._weights: list[Floats] = [np.empty(0)]
        self._known: dict[tuple[int, int, int, float], int] = {}

    def record(self, operation: int, first: int = 0, second: int = 0, number: float = 0.0) -> int:
        """Add a scalar operation, and return the slot of its result."""
        key = (operation, first, second, number)
        if key not in self._known or operation == ANY:
            self._known[key] = self._slots
            self._steps.append((operation, self._slots, first, second, 0, 0))
            self._numbers.append(number)
            self._slots += 1
        return self._known[key]

    def record_dense(self, matrix: Floats, sources: list[int], offset: Floats) -> range:
        """Add ``matrix @ sources + offset``, and return the slots of its results."""
        outputs = len(matrix)
        padding = -len(sources) % BLOCK
        start = sum(len(block) for block in self._weights)
        self._steps.append(
            (DENSE, self._slots, len(self._sources), len(sources) + padding, outputs, start)
        )
        self._numbers.append(0.0)
        self._sources += sources + sources[:1] * padding
        self._weights.append(np.vstack([matrix.T, np.zeros((padding, outputs)), offset]).ravel())
        self._slots += outputs
        return range(self._slots - outputs, self._slots)

    def finish(self, premises: list[int], goals: list[int]) -> Program:
        """Pack the tape into arrays."""
        return Program(
            steps=np.array(self._steps, dtype=np.int64).reshape(-1, 6),
            numbers=np.array(self._numbers, dtype=np.float64),
            sources=np.array(self._sources, dtype=np.int64),
            weights=np.concatenate(self._weights),
            premises=np.array(premises, dtype=np.int64),
            goals=np.array(goals, dtype=np.int64),
            slots=self._slots,
        )
