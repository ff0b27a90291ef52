"""Sound bounds of a function on boxes, in one pass and without splitting."""

from collections.abc import Callable
from typing import Any

import numpy as np

from latent_envs.arrays import Array, Floats
from latent_envs.compiled import compiled
from latent_envs.prover.boxes import as_boxes, on_every_core
from latent_envs.prover.forms import HIGH, LOW, evaluate, new_forms
from latent_envs.prover.symbols import trace
from latent_envs.prover.tape import Program


@compiled
def _enclose(
    program: Program, boxes: Floats, lower: Floats, upper: Floats, first: int, stride: int
) -> None:
    forms = new_forms(program, boxes.shape[2])
    for row in range(first, len(boxes), stride):
        if evaluate(program, boxes[row, 0], boxes[row, 1], forms):
            for index, slot in enumerate(program.goals):
                lower[row, index], upper[row, index] = forms[LOW, slot], forms[HIGH, slot]


def enclose(function: Callable[[Array], Any], low: Any, high: Any) -> tuple[Floats, Floats]:
    """Return lower and upper bounds of the m symbols that ``function(v)`` returns.

    Corners of shape (n,) give shape (m,), and corners of shape (boxes, n) give (boxes, m). On a box
    where any step may be undefined or overflow, all the bounds are infinite.

    Args:
        function: From an array ``(n,)`` of symbols to a list of m symbols.
        low: The low corner ``(n,)``, or one for each box ``(boxes, n)``.
        high: The high corner, in the same shape.
    """
    boxes, single = as_boxes(low, high)
    program = trace(lambda v: ([], function(v)), boxes.shape[2])
    upper = np.full((len(boxes), len(program.goals)), np.inf)
    lower = -upper
    with on_every_core() as run:
        run(len(boxes), _enclose, program, boxes, lower, upper)
    return (lower[0], upper[0]) if single else (lower, upper)
