"""Batches of boxes, of shape (boxes, 2, n): checking, halving, and examining them on every core."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
from joblib import cpu_count

from latent_envs.arrays import Bools, Floats, as_rows
from latent_envs.errors import InvalidInputError
from latent_envs.prover.examine import Findings, examine
from latent_envs.prover.tape import Integers, Program

# Fixed, so that a search does not depend on the machine's speed or its number of cores.
BATCH = 1024
# The least work that repays waking a thread.
BOXES_PER_THREAD = 8


def as_boxes(low: Any, high: Any) -> tuple[Floats, bool]:
    """Check the corners of one box or a batch; also say whether it was one."""
    lows, single = as_rows(low, None, "low")
    highs, single_high = as_rows(high, lows.shape[1], "high")
    if lows.shape != highs.shape or single != single_high or lows.shape[1] == 0:
        raise InvalidInputError(
            "low and high must have the same shape and at least one dimension, got shapes "
            f"{np.shape(low)} and {np.shape(high)}"
        )
    if (lows > highs).any():
        row, i = np.argwhere(lows > highs)[0]
        raise InvalidInputError(
            f"low must not exceed high, got {lows[row, i]} > {highs[row, i]} in dimension {i}"
        )
    return np.stack([lows, highs], axis=1), single


def as_one_box(low: Any, high: Any) -> Floats:
    """Check the corners of one box, and return it as a batch of one."""
    boxes, single = as_boxes(low, high)
    if not single:
        raise InvalidInputError(f"low and high must have shape (n,), got shape {np.shape(low)}")
    return boxes


def half_widths(boxes: Floats) -> Floats:
    """Half of each side, which cannot overflow."""
    return 0.5 * boxes[:, 1] - 0.5 * boxes[:, 0]


def halve(boxes: Floats, dimensions: Integers) -> Floats:
    """Rows 2k and 2k + 1 are the halves of box k. They share a face, so no real point is lost."""
    rows = np.arange(len(boxes))
    middles = 0.5 * boxes[rows, 0, dimensions] + 0.5 * boxes[rows, 1, dimensions]
    halves = np.repeat(boxes, 2, axis=0)
    halves[2 * rows, 1, dimensions] = halves[2 * rows + 1, 0, dimensions] = middles
    return halves


@contextmanager
def on_every_core() -> Iterator[Callable[..., None]]:
    """Yield ``run(rows, kernel, *arguments)``, which shares rows out as ``first, stride``."""
    cores = int(cpu_count())
    with ThreadPoolExecutor(cores) as pool:

        def run(rows: int, kernel: Callable[..., None], *arguments: Any) -> None:
            stride = min(cores, 1 + rows // BOXES_PER_THREAD)
            others = [pool.submit(kernel, *arguments, first, stride) for first in range(1, stride)]
            kernel(*arguments, 0, stride)
            for other in others:
                other.result()

        yield run


@contextmanager
def examiner(
    program: Program, root: Floats
) -> Iterator[Callable[[Floats, Bools, float], Findings]]:
    """Yield ``look(boxes, open_goals, level)`` for parts of ``root``, already compiled."""
    scales = half_widths(root)[0]
    with on_every_core() as run:

        def look(boxes: Floats, open_goals: Bools, level: float) -> Findings:
            rows = len(boxes)
            found = Findings(
                bounds=np.full(rows, -np.inf),
                splits=np.zeros(rows, dtype=np.int64),
                points=np.zeros((rows, len(scales))),
                values=np.full(rows, np.inf),
                goals=np.zeros(rows, dtype=np.int64),
            )
            run(rows, examine, program, boxes, open_goals, scales, level, found)
            return found

        look(root[:0], np.ones((0, len(program.goals)), dtype=np.bool_), 0.0)
        yield look
