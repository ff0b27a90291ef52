"""Runs a packed graph on intervals, with outward rounding.

A result that may be undefined is NaN, and so is all that follows from it. An exact zero stays
exact, so that a state at rest on the edge of a set can meet its condition.
"""

import math

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.compiled import compiled
from latent_envs.prover import tape
from latent_envs.prover.lines import EPSILON, PAD, TINY, enclosing_lines, unit_range
from latent_envs.tracing import operations as op
from latent_envs.tracing.machine import INPUTS

Interval = tuple[float, float]


@compiled
def below(value: float) -> float:
    """A lower bound of a sum that was rounded once. A sum that underflows is exact."""
    return value - EPSILON * abs(value)


@compiled
def times(a: float, b: float, c: float, d: float) -> Interval:
    """[a, b]·[c, d]."""
    if a + b + c + d != a + b + c + d:
        return math.nan, math.nan
    low, high = min(a * c, a * d, b * c, b * d), max(a * c, a * d, b * c, b * d)
    # Underflow can hide a sign only where the factors can have it.
    low = below(low) - TINY * ((a < 0.0 and d > 0.0) or (b > 0.0 and c < 0.0))
    return low, -below(-high) + TINY * ((a < 0.0 and c < 0.0) or (b > 0.0 and d > 0.0))


@compiled
def _range(operation: int, low: float, high: float) -> Interval:
    if not (math.isfinite(low) and math.isfinite(high)):
        return math.nan, math.nan
    if low == high == 0.0 and operation in (tape.SIN, tape.TANH, tape.ARCTAN):
        return 0.0, 0.0
    lines = enclosing_lines(operation, low, high)
    return lines[3], lines[4]


@compiled
def _over(a: float, b: float, c: float, d: float) -> Interval:
    if not (c > 0.0 or d < 0.0):
        return math.nan, math.nan
    low, high = times(1.0, 1.0, 1.0 / d, 1.0 / c)
    return times(a, b, low, high)


@compiled
def _hypot(a: float, b: float, c: float, d: float) -> Interval:
    p, q, r, s = max(a, -b, 0.0), max(c, -d, 0.0), max(-a, b), max(-c, d)
    if not 1e-140 < max(p, q) <= max(r, s) < 1e140:
        return max(p, q) if max(p, q) < 1e-140 else math.hypot(p, q) * (1.0 - PAD), math.hypot(
            r, s
        ) * (1.0 + PAD)
    return math.sqrt(p * p + q * q) * (1.0 - PAD), math.sqrt(r * r + s * s) * (1.0 + PAD)


@compiled
def _other(code: int, a: float, b: float, c: float, d: float) -> Interval:
    if code == op.UNIT:
        return unit_range(a, b, c, d)
    if code == op.HYPOT:
        return _hypot(a, b, c, d)
    if code == op.DIVIDE:
        return _over(a, b, c, d)
    if code == op.MAXIMUM:
        return max(a, c), max(b, d)
    if code == op.MINIMUM:
        return min(a, c), min(b, d)
    if code == op.ABSOLUTE:
        return max(a, -b, 0.0), max(-a, b)
    if code == op.POWER:
        low, high = _range(tape.LOG, a, b)
        low, high = times(low, high, c, d)
        return _range(tape.EXP, low, high)
    if code == op.ARCTAN2:
        # The half angle is undefined just where arctan2 jumps.
        low, high = _hypot(a, b, c, d)
        low, high = _over(a, b, below(low + c), -below(-high - d))
        low, high = _range(tape.ARCTAN, low, high)
        return 2.0 * low, 2.0 * high
    if code == op.TAN:
        (low, high), (c, d) = _range(tape.SIN, a, b), _range(tape.COS, a, b)
        return _over(low, high, c, d)
    # From the root on, both lists of operations have the same order, but for tan.
    return _range(tape.SQRT + code - op.SQRT - (code > op.TAN), a, b)


@compiled
def run_intervals(work: Floats, at: int) -> None:
    """Compute every register's interval from those of the inputs."""
    size, count = np.uint64(work[at + 1]), np.uint64(work[at + 2])
    first, one, two = np.uint64(at + INPUTS), np.uint64(1), np.uint64(2)
    step = first + two * size
    for out in range(first + size - count, first + size):
        code = int(work[step])
        i, j = first + np.uint32(work[step + one]), first + np.uint32(work[step + two])
        a, b, c, d = work[i], work[i + size], work[j], work[j + size]
        step += one + two
        if code == op.ADD:
            low, high = below(a + c), -below(-b - d)
        elif code == op.SUBTRACT:
            low, high = below(a - d), -below(c - b)
        elif not math.isfinite(a + b + c + d):
            low = high = math.nan
        elif code == op.MULTIPLY:
            low, high = times(a, b, c, d)
            low = max(low, 0.0) if i == j else low
        else:
            low, high = _other(code, a, b, c, d)
        work[out], work[out + size] = low, high
