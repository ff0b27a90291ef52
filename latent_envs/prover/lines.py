"""Parallel lines that enclose a function of one variable on an interval.

Each function returns (slope, below, above, least, most): for every x in [low, high],

    below ≤ f(x) − slope·x ≤ above        least ≤ f(x) ≤ most

``least`` and ``most`` are rounded outwards, and are NaN where f may be undefined. ``below`` and
``above`` hold for the slope as computed, up to a few roundings that ``enclosing_lines`` adds.

Assumed of the maths library: sqrt, tanh, exp, log, atan and hypot are within 8 units in the last
place, and sin and cos within 2⁻⁴⁹. IEEE 754 requires half a unit of sqrt.
"""

import math

from latent_envs.compiled import compiled
from latent_envs.prover.tape import ABSOLUTE, ARCTAN, COS, EXP, LOG, RECIPROCAL, SIN, SQRT, SQUARE

Lines = tuple[float, float, float, float, float]

EPSILON = 2.0**-52
# Far above what all the underflows in one operation can lose, at 2⁻¹⁰⁷⁵ each.
TINY = 2.0**-1000
# Eight times the error assumed of the maths library, which leaves room for the roundings after it.
PAD = 2.0**-46
# |tanh″| peaks at 4/√27 = 0.76980…, where |tanh| = 1/√3 = 0.57735…
PEAK_CURVATURE = 0.76981


@compiled
def down(value: float) -> float:
    """A lower bound of a result after at most three roundings, underflow among them."""
    return value - (4 * EPSILON * abs(value) + TINY)


@compiled
def up(value: float) -> float:
    """The upper bound that matches ``down``."""
    return -down(-value)


@compiled
def _square(low: float, high: float) -> Lines:
    slope = low + high
    ends = max(low * (low - slope), high * (high - slope))
    nearest, furthest = max(low, -high, 0.0), max(-low, high)
    least = max(down(nearest * nearest), 0.0)
    return slope, -0.25 * slope * slope, ends, least, up(furthest * furthest)


@compiled
def _absolute(low: float, high: float) -> Lines:
    if low >= 0.0:
        return 1.0, 0.0, 0.0, low, high
    if high <= 0.0:
        return -1.0, 0.0, 0.0, -high, -low
    slope = (high + low) / (high - low)
    return slope, 0.0, max(-low - slope * low, high - slope * high), 0.0, max(-low, high)


@compiled
def _reciprocal(low: float, high: float) -> Lines:
    if low <= 0.0 <= high:
        return 0.0, 0.0, 0.0, math.nan, math.nan
    near, far = min(abs(low), abs(high)), max(abs(low), abs(high))
    # For x > 0 and any t ≥ 0, 1/x + t·x is convex and at least 2√t.
    t = 1.0 / near / far
    below, above = 2.0 * math.sqrt(t), max(1.0 / near + t * near, 1.0 / far + t * far)
    if low < 0.0:
        below, above = -above, -below
    return -t, below, above, down(1.0 / high), up(1.0 / low)


@compiled
def _sqrt(low: float, high: float) -> Lines:
    if low < 0.0:
        return 0.0, 0.0, 0.0, math.nan, math.nan
    if high == 0.0:
        return 0.0, 0.0, 0.0, 0.0, 0.0
    left, right = math.sqrt(low), math.sqrt(high)
    # For any s > 0, √x − s·x is concave and at most 1/(4s).
    slope = 1.0 / (left + right)
    below = min(left - slope * low, right - slope * high)
    return slope, below, 0.25 / slope, left * (1.0 - PAD), right * (1.0 + PAD)


@compiled
def _wave(low: float, high: float, cosine: bool) -> Lines:
    """With f sin or cos, f(m + t) = f(m) + f′(m)·t − f(m)·(1 − cos t) + f′(m)·(sin t − t)."""
    middle = 0.5 * low + 0.5 * high
    reach = up(max(middle - low, high - middle))
    if reach > 2.0:
        return 0.0, -1.0, 1.0, -1.0, 1.0
    if cosine:
        value, slope = math.cos(middle), -math.sin(middle)
    else:
        value, slope = math.sin(middle), math.cos(middle)
    bend = -0.5 * value * reach * reach
    rest = abs(slope) * reach * reach * reach / 6.0 + 2.0 * PAD
    below, above = value + min(bend, 0.0) - rest, value + max(bend, 0.0) + rest
    rise = abs(slope) * reach
    shift = slope * middle
    return slope, below - shift, above - shift, max(below - rise, -1.0), min(above + rise, 1.0)


@compiled
def _tanh(low: float, high: float) -> Lines:
    left, right = math.tanh(low), math.tanh(high)
    least = max(left - (PAD * abs(left) + TINY), 0.0 if low >= 0.0 else -1.0)
    most = min(right + (PAD * abs(right) + TINY), 0.0 if high <= 0.0 else 1.0)
    # A slope below every derivative leaves a remainder that rises from one end to the other.
    slope = max(1.0 - max(left * left, right * right) - PAD, 0.0)
    below, above = left - slope * low, right - slope * high
    width = high - low
    if not 0.0 < width < 16.0:
        return slope, below, above, least, most
    # With the chord's slope, the remainder strays from its ends by at most |tanh″|·width²/8.
    at_left, at_right = 2.0 * left * (left * left - 1.0), 2.0 * right * (right * right - 1.0)
    convex = PEAK_CURVATURE if left < -0.577 and right > -0.578 else max(at_left, at_right, 0.0)
    concave = PEAK_CURVATURE if left < 0.578 and right > 0.577 else max(-at_left, -at_right, 0.0)
    chord = min(max((right - left) / width, 0.0), 1.0)
    start, end = left - chord * low, right - chord * high
    sag = 0.125 * width * width
    chord_below = min(start, end) - (convex + 2.0 * PAD) * sag
    chord_above = max(start, end) + (concave + 2.0 * PAD) * sag
    if chord_above - chord_below < above - below:
        return chord, chord_below, chord_above, least, most
    return slope, below, above, least, most


@compiled
def _exp(low: float, high: float) -> Lines:
    left, right, middle = math.exp(low), math.exp(high), 0.5 * low + 0.5 * high
    # A convex function lies above its tangent, and furthest from it at an end.
    slope = math.exp(middle)
    above = max(left - slope * low, right - slope * high)
    least = max(left * (1.0 - PAD) - TINY, 0.0)
    return slope, slope * (1.0 - middle), above, least, right * (1.0 + PAD) + TINY


@compiled
def _log(low: float, high: float) -> Lines:
    if not low > 0.0:
        return 0.0, 0.0, 0.0, math.nan, math.nan
    left, right = math.log(low), math.log(high)
    # For any s > 0, log x − s·x is concave and at most −log s − 1.
    slope = 1.0 / (0.5 * low + 0.5 * high)
    below = min(left - slope * low, right - slope * high)
    return slope, below, -math.log(slope) - 1.0, left - PAD * abs(left), right + PAD * abs(right)


@compiled
def _arctan(low: float, high: float) -> Lines:
    left, right, middle = math.atan(low), math.atan(high), 0.5 * low + 0.5 * high
    reach, slope = up(max(middle - low, high - middle)), 1.0 / (1.0 + middle * middle)
    # |arctan″| = 2|x|/(1 + x²)², which peaks at 0.6496.
    nearest = 1.0 + max(low, -high, 0.0) ** 2
    bend = 0.5 * min(0.65, 2.0 * max(-low, high) / nearest / nearest) * reach * reach
    shift = math.atan(middle) - slope * middle
    least, most = left - (PAD * abs(left) + TINY), right + (PAD * abs(right) + TINY)
    return slope, shift - bend, shift + bend, least, most


@compiled
def _largest_unit(a: float, nearest: float, furthest: float) -> float:
    if a >= 0.0 and nearest == 0.0:
        return 1.0
    # A hypotenuse that overflows or underflows says nothing of the ratio.
    length = math.hypot(a, nearest if a > 0.0 else furthest)
    return min(a / length + PAD, 1.0) if TINY < length < math.inf else 1.0


@compiled
def unit_range(a_low: float, a_high: float, b_low: float, b_high: float) -> tuple[float, float]:
    """The range of a/√(a² + b²), which rises with a, and shrinks towards zero as |b| grows."""
    nearest, furthest = max(b_low, -b_high, 0.0), max(-b_low, b_high)
    return -_largest_unit(-a_low, nearest, furthest), _largest_unit(a_high, nearest, furthest)


@compiled
def enclosing_lines(operation: int, low: float, high: float) -> Lines:
    """Return (slope, shift, error, least, most), with |f(x) − slope·x − shift| ≤ error.

    If a slope or one of its products overflows, ``error`` is not finite.
    """
    if operation == SQUARE:
        lines = _square(low, high)
    elif operation == ABSOLUTE:
        lines = _absolute(low, high)
    elif operation == RECIPROCAL:
        lines = _reciprocal(low, high)
    elif operation == SQRT:
        lines = _sqrt(low, high)
    elif operation in (SIN, COS):
        lines = _wave(low, high, operation == COS)
    elif operation == EXP:
        lines = _exp(low, high)
    elif operation == LOG:
        lines = _log(low, high)
    elif operation == ARCTAN:
        lines = _arctan(low, high)
    else:
        lines = _tanh(low, high)
    slope, below, above, least, most = lines
    size = abs(below) + abs(above) + max(-least, most) + abs(slope) * max(-low, high)
    error = 0.5 * abs(above - below) + PAD * size + TINY
    return slope, 0.5 * below + 0.5 * above, error, least, most
