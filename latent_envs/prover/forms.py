"""First-order affine arithmetic with outward rounding: runs a tape on one box.

A point of the box is x = centre + half_width·ε with ε in [−1, 1]ⁿ. Column s of ``forms`` encloses
the exact real value v of slot s twice:

    |v − CENTRE − Σᵢ SLOPES[i]·εᵢ| ≤ RADIUS        LOW ≤ v ≤ HIGH

The interval knows what the form cannot, such as that a square is never negative. Arithmetic rounds
to nearest. Each operation adds ``slack`` times the size of its terms to the radius, which is more
than all its roundings can lose, and TINY for underflow.
"""

import math

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.compiled import compiled
from latent_envs.prover.lines import EPSILON, TINY, down, enclosing_lines, unit_range, up
from latent_envs.prover.tape import (
    ANY,
    BLOCK,
    CONSTANT,
    DENSE,
    MAXIMUM,
    PRODUCT,
    SCALE,
    SUM,
    UNIT,
    Program,
)

# SPREAD is Σ|SLOPES|. FROM_FIRST and FROM_SECOND are the parts of the radius that the operands
# handed down; they only guide the choice of a split.
SPREAD, FROM_FIRST, FROM_SECOND, RADIUS, HIGH, LOW, CENTRE, SLOPES = range(8)


@compiled
def new_forms(program: Program, dimensions: int) -> Floats:
    """Room for the forms of every slot."""
    return np.zeros((SLOPES + dimensions, program.slots))


@compiled
def slack(forms: Floats) -> float:
    """The relative error of 4n + 64 roundings. No result here takes more than 3n + 20."""
    return 2.0 * (len(forms) - SLOPES + 16) * EPSILON


@compiled
def size(forms: Floats, slot: int) -> float:
    """The sum of the magnitudes of a form's terms."""
    return float(abs(forms[CENTRE, slot]) + forms[SPREAD, slot] + forms[RADIUS, slot])


@compiled
def _flatten(forms: Floats, out: int, low: float, high: float) -> None:
    """Write the form of an interval, with no slopes."""
    centre = 0.5 * low + 0.5 * high
    forms[CENTRE, out] = centre
    forms[RADIUS, out] = up(max(centre - low, high - centre))
    forms[LOW, out], forms[HIGH, out] = low, high
    forms[SPREAD, out] = forms[FROM_FIRST, out] = forms[FROM_SECOND, out] = 0.0
    for row in range(SLOPES, len(forms)):
        forms[row, out] = 0.0


@compiled
def _seal(forms: Floats, out: int, low: float, high: float, nonlinear: bool) -> bool:
    """Cut the interval to the form's range, and say whether the value is surely a finite number."""
    spread = 0.0
    for row in range(SLOPES, len(forms)):
        spread += abs(forms[row, out])
    centre, radius = forms[CENTRE, out], forms[RADIUS, out]
    reach = spread + radius + slack(forms) * (abs(centre) + spread + radius)
    if not math.isfinite(abs(centre) + reach) or (nonlinear and radius > 0.5 * (high - low)):
        _flatten(forms, out, low, high)
    else:
        forms[SPREAD, out] = spread
        forms[LOW, out], forms[HIGH, out] = max(low, centre - reach), min(high, centre + reach)
    return math.isfinite(low) and math.isfinite(high)


@compiled
def _combine(
    forms: Floats, out: int, p: float, a: int, q: float, b: int, shift: float, error: float
) -> None:
    """Write the form of p·a + q·b + shift ± error."""
    for row in range(CENTRE, len(forms)):
        forms[row, out] = p * forms[row, a] + q * forms[row, b]
    forms[CENTRE, out] += shift
    first, second = abs(p) * forms[RADIUS, a], abs(q) * forms[RADIUS, b]
    terms = abs(p) * size(forms, a) + abs(q) * size(forms, b) + abs(shift) + error
    forms[FROM_FIRST, out], forms[FROM_SECOND, out] = first, second
    forms[RADIUS, out] = first + second + error + slack(forms) * terms + TINY


@compiled
def _sum(forms: Floats, out: int, a: int, sign: float, b: int) -> tuple[float, float]:
    _combine(forms, out, 1.0, a, sign, b, 0.0, 0.0)
    low = forms[LOW, a] + (forms[LOW, b] if sign > 0.0 else -forms[HIGH, b])
    high = forms[HIGH, a] + (forms[HIGH, b] if sign > 0.0 else -forms[LOW, b])
    # A sum that underflows is exact, so zero stays zero and 1 − x ≥ 0 can be proved on [0, 1].
    return low - EPSILON * abs(low), high + EPSILON * abs(high)


@compiled
def _interval_product(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """[a, b]·[c, d], keeping a sign that is certain."""
    low, high = down(min(a * c, a * d, b * c, b * d)), up(max(a * c, a * d, b * c, b * d))
    if low < 0.0 and ((a >= 0.0 and c >= 0.0) or (b <= 0.0 and d <= 0.0)):
        low = 0.0
    if high > 0.0 and ((a >= 0.0 and d <= 0.0) or (b <= 0.0 and c >= 0.0)):
        high = 0.0
    return low, high


@compiled
def _scale(forms: Floats, out: int, a: int, factor: float) -> tuple[float, float]:
    _combine(forms, out, factor, a, 0.0, a, 0.0, 0.0)
    if not math.isfinite(factor):
        return math.nan, math.nan
    if factor == -1.0:
        return -forms[HIGH, a], -forms[LOW, a]
    return _interval_product(forms[LOW, a], forms[HIGH, a], factor, factor)


@compiled
def _product(forms: Floats, out: int, a: int, b: int) -> tuple[float, float]:
    left, right = forms[CENTRE, a], forms[CENTRE, b]
    # εᵢ² lies in [0, 1], so half of each such term moves from the radius to the centre.
    shift = saved = 0.0
    for row in range(SLOPES, len(forms)):
        forms[row, out] = right * forms[row, a] + left * forms[row, b]
        half = 0.5 * (forms[row, a] * forms[row, b])
        shift += half
        saved += abs(half)
    first, second = abs(right) * forms[RADIUS, a], abs(left) * forms[RADIUS, b]
    cross = (forms[SPREAD, a] + forms[RADIUS, a]) * (forms[SPREAD, b] + forms[RADIUS, b])
    rounding = slack(forms) * (size(forms, a) * size(forms, b)) + TINY
    forms[CENTRE, out] = left * right + shift
    forms[FROM_FIRST, out], forms[FROM_SECOND, out] = first, second
    forms[RADIUS, out] = first + second + (cross - saved) + rounding
    return _interval_product(forms[LOW, a], forms[HIGH, a], forms[LOW, b], forms[HIGH, b])


@compiled
def _maximum(forms: Floats, out: int, a: int, b: int) -> tuple[float, float]:
    low, high = _sum(forms, out, a, -1.0, b)
    if not _seal(forms, out, low, high, False):
        return math.nan, math.nan
    low, high = forms[LOW, out], forms[HIGH, out]
    if low >= 0.0:
        _combine(forms, out, 1.0, a, 0.0, b, 0.0, 0.0)
    elif high <= 0.0:
        _combine(forms, out, 0.0, a, 1.0, b, 0.0, 0.0)
    else:
        # For s in [0, 1], max(a, b) − s·a − (1 − s)·b = max((1 − s)·(a − b), s·(b − a)) ≥ 0.
        s = high / (high - low)
        half = 0.5 * up(max((1.0 - s) * high, -s * low))
        _combine(forms, out, s, a, 1.0 - s, b, half, half)
    return max(forms[LOW, a], forms[LOW, b]), max(forms[HIGH, a], forms[HIGH, b])


@compiled
def _multiply_add(forms: Floats, out: int, matrix: Floats, inputs: Floats) -> None:
    """Add ``inputs @ matrix`` to the slots from ``out`` on, with |matrix| for rows of radii."""
    count = matrix.shape[1]
    for j in range(0, len(matrix), BLOCK):
        w0, w1, w2, w3 = matrix[j], matrix[j + 1], matrix[j + 2], matrix[j + 3]
        for row in range(RADIUS, len(forms)):
            a, b, c, d = inputs[row, j], inputs[row, j + 1], inputs[row, j + 2], inputs[row, j + 3]
            total = forms[row, out : out + count]
            if row <= HIGH:
                for k in range(count):
                    total[k] += a * abs(w0[k]) + b * abs(w1[k]) + c * abs(w2[k]) + d * abs(w3[k])
            else:
                for k in range(count):
                    total[k] += a * w0[k] + b * w1[k] + c * w2[k] + d * w3[k]


@compiled
def _seal_dense(forms: Floats, out: int, count: int) -> bool:
    """``_seal`` for a run of slots, whose intervals are still a middle and a half width."""
    end = out + count
    spreads, centres, radii = forms[SPREAD, out:end], forms[CENTRE, out:end], forms[RADIUS, out:end]
    lows, highs = forms[LOW, out:end], forms[HIGH, out:end]
    spreads[:] = 0.0
    for row in range(SLOPES, len(forms)):
        slopes = forms[row, out:end]
        for k in range(count):
            spreads[k] += abs(slopes[k])
    finite, rounding = True, slack(forms)
    for k in range(count):
        reach = spreads[k] + radii[k]
        reach += rounding * (abs(centres[k]) + reach)
        low, high = lows[k] - highs[k], lows[k] + highs[k]
        finite &= abs(centres[k]) + reach + (high - low) < math.inf
        lows[k], highs[k] = max(low, centres[k] - reach), min(high, centres[k] + reach)
    return finite


@compiled
def _dense(forms: Floats, program: Program, step: int) -> bool:
    steps = program.steps
    out, start, width = steps[step, 1], steps[step, 2], steps[step, 3]
    count, at = steps[step, 4], steps[step, 5]
    table = program.weights[at : at + (width + 1) * count].reshape(width + 1, count)
    # A sum of m products, in any order, is off by less than m·EPSILON times the sum of their sizes.
    rounding = (width + 8) * EPSILON + slack(forms)
    # Until the end, rows LOW and HIGH hold each interval's middle and half width.
    inputs = np.zeros((len(forms), width))
    positive = True
    for j in range(width):
        source = program.sources[start + j]
        low, high = forms[LOW, source], forms[HIGH, source]
        positive = positive and low >= 0.0
        for row in range(CENTRE, len(forms)):
            inputs[row, j] = forms[row, source]
        inputs[RADIUS, j] = forms[RADIUS, source] + 2.0 * rounding * size(forms, source) + TINY
        inputs[LOW, j] = 0.5 * low + 0.5 * high
        inputs[HIGH, j] = 0.5 * high - 0.5 * low + 2.0 * rounding * max(-low, high) + TINY
    for row in range(SLOPES, len(forms)):
        forms[row, out : out + count] = 0.0
    for k, offset in enumerate(table[width]):
        forms[CENTRE, out + k] = forms[LOW, out + k] = offset
        forms[RADIUS, out + k] = forms[HIGH, out + k] = rounding * abs(offset) + TINY
    _multiply_add(forms, out, table[:width], inputs)
    finite = _seal_dense(forms, out, count)
    if positive:
        # Keeps the root of a weighted sum of squares defined.
        for k in range(count):
            j = 0
            while j <= width and table[j, k] >= 0.0:
                j += 1
            if j > width and forms[LOW, out + k] < 0.0:
                forms[LOW, out + k] = 0.0
    return finite


@compiled
def evaluate(program: Program, low: Floats, high: Floats, forms: Floats) -> bool:
    """Fill ``forms`` for a box. False if any value may be undefined or overflow: use none then."""
    for i in range(len(low)):
        _flatten(forms, i, low[i], high[i])
        if low[i] < high[i]:
            forms[SLOPES + i, i] = forms[SPREAD, i] = forms[RADIUS, i]
            forms[RADIUS, i] = 0.0
    steps = program.steps
    for step in range(len(steps)):
        operation, out, a, b = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3]
        number = program.numbers[step]
        if operation == DENSE:
            if not _dense(forms, program, step):
                return False
            continue
        if operation == CONSTANT:
            _flatten(forms, out, number, number)
            least = most = number
        elif operation == SUM:
            least, most = _sum(forms, out, a, number, b)
        elif operation == SCALE:
            least, most = _scale(forms, out, a, number)
        elif operation == PRODUCT:
            least, most = _product(forms, out, a, b)
        elif operation == MAXIMUM:
            least, most = _maximum(forms, out, a, b)
        elif operation == ANY:
            least, most = -1.0, 1.0
            _flatten(forms, out, least, most)
        elif operation == UNIT:
            least, most = unit_range(forms[LOW, a], forms[HIGH, a], forms[LOW, b], forms[HIGH, b])
            _flatten(forms, out, least, most)
        else:
            slope, shift, error, least, most = enclosing_lines(
                operation, forms[LOW, a], forms[HIGH, a]
            )
            _combine(forms, out, slope, a, 0.0, a, shift, error)
        if not _seal(forms, out, least, most, operation >= PRODUCT):
            return False
    return True
