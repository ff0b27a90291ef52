"""Runs a packed graph on floats. One kernel serves every graph, so a new one compiles nothing.

A packed graph starts at ``at`` in a caller's own copy of an array, and holds its registers too:

    the numbers of inputs, registers, operations and outputs
    the registers: inputs, constants, and one result for each operation
    the same again, for the upper ends of intervals
    (code, first register, second register) for each operation
    the register of each output
"""

import math

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.compiled import compiled
from latent_envs.tracing import operations as op

# Where the inputs begin.
INPUTS = 4


@compiled
def _other(code: int, a: float, b: float) -> float:
    if code == op.SIN:
        return math.sin(a)
    if code == op.COS:
        return math.cos(a)
    if code == op.MAXIMUM:
        return a if a >= b or a != a else b
    if code == op.MINIMUM:
        return a if a <= b or a != a else b
    if code == op.HYPOT or code == op.UNIT:
        square = a * a + b * b
        length = math.sqrt(square) if 1e-280 < square < 1e280 else math.hypot(a, b)
        return length if code == op.HYPOT or length == 0.0 else a / length
    if code == op.ABSOLUTE:
        return abs(a)
    if code == op.SQRT:
        return float(np.sqrt(a))
    if code == op.TAN:
        return math.tan(a)
    if code == op.TANH:
        return math.tanh(a)
    if code == op.EXP:
        return math.exp(a)
    if code == op.LOG:
        return float(np.log(a))
    if code == op.ARCTAN:
        return math.atan(a)
    return float(np.power(a, b)) if code == op.POWER else math.atan2(a, b)


@compiled
def run(work: Floats, at: int) -> None:
    """Compute every register from the inputs."""
    registers, count = np.uint64(work[at + 1]), np.uint64(work[at + 2])
    # Unsigned indices spare the test for a negative one.
    first, one, two = np.uint64(at + INPUTS), np.uint64(1), np.uint64(2)
    step = first + two * registers
    for out in range(first + registers - count, first + registers):
        code = int(work[step])
        a = work[first + np.uint32(work[step + one])]
        b = work[first + np.uint32(work[step + two])]
        step += one + two
        if code == op.MULTIPLY:
            work[out] = a * b
        elif code == op.ADD:
            work[out] = a + b
        elif code == op.SUBTRACT:
            work[out] = a - b
        elif code == op.DIVIDE:
            work[out] = a / b
        else:
            work[out] = _other(code, a, b)


@compiled
def output_place(work: Floats, at: int, index: int) -> int:
    """Where an output is, or its interval's lower end."""
    return (
        at + INPUTS + int(work[at + INPUTS + int(2.0 * work[at + 1] + 3.0 * work[at + 2]) + index])
    )


@compiled
def run_rows(packed: Floats, points: Floats) -> Floats:
    work = packed.copy()
    results = np.empty((len(points), int(work[3])))
    for row in range(len(points)):
        for index in range(points.shape[1]):
            work[INPUTS + index] = points[row, index]
        run(work, 0)
        for index in range(results.shape[1]):
            results[row, index] = work[output_place(work, 0, index)]
    return results
