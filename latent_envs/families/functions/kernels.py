"""The compiled filter of a traced model.

In continuous time, φ(τ) = h(z(τ)) − (1 − ατ)·h(z(0)) − Lγτ must stay at least 0 while the action
is held. The hold is cut into pieces. On each, a box that holds the model's exact path is found by
Picard's iteration, and φ is bounded from below by a parabola, with the least ḧ in that box. At a
corner of h it is bounded by a line, with the least ḣ. All of that is rounded outwards.
"""

import math

import numpy as np

from latent_envs.arrays import ROUNDING, Array, Floats
from latent_envs.compiled import compiled
from latent_envs.control.nearest import nearest, new_rows
from latent_envs.models.rule import CHANGED, CORRECTED, NOT_FINITE, PASSED, UNCERTIFIED
from latent_envs.tracing.intervals import below, run_intervals, times
from latent_envs.tracing.machine import INPUTS, output_place, run

# The header. DT is 0 in discrete time. V is negated, so SIGN·function is to stay above LEVEL.
STATES, LATENTS, ACTIONS, PARTS, DT, RATE, SLOPE, GAMMA, DERIVED, SINGLE, SIGN, LEVEL = range(12)
# Where each graph starts: x ↦ z; z ↦ h; z ↦ ‖∇h‖; and from (z, x, u) to f, to (f, ḣ), and to
# (f, ḣ, ∂f·f, ḧ, h). The action box and each part's group follow the header.
ENCODE, VALUES, SLOPES, FIELD, FIRST, SECOND, HEADER = range(12, 19)
# The code of a case that is left to the general filter.
DEFERRED = -2

# Rows of the scratch array, each with a column for every latent coordinate or part.
_START, _LOW, _HIGH, _TUBE_LOW, _TUBE_HIGH, _NOW, _FLOOR, _PHI, _GAP, _SCRATCH = range(10)


@compiled
def _put(work: Floats, graph: int, index: int, low: float, high: float) -> None:
    at = int(work[graph])
    work[at + INPUTS + index], work[at + INPUTS + index + int(work[at + 1])] = low, high


@compiled
def _get(work: Floats, graph: int, index: int) -> tuple[float, float]:
    at = int(work[graph])
    place = output_place(work, at, index)
    return work[place], work[place + int(work[at + 1])]


@compiled
def _evaluate(work: Floats, graph: int, s: Floats, low: int, high: int) -> None:
    """Run a graph of z on one row of the scratch array, or on the box between two."""
    for i in range(int(work[LATENTS])):
        _put(work, graph, i, s[low, i], s[high, i])
    if low == high:
        run(work, int(work[graph]))
    else:
        run_intervals(work, int(work[graph]))


@compiled
def locate(work: Floats, state: Floats) -> tuple[int, Floats]:
    """Note what every action at this state has in common. Return PASSED if it is in the set."""
    k, m, parts = int(work[LATENTS]), int(work[ACTIONS]), int(work[PARTS])
    s, groups, total = np.empty((_SCRATCH, max(k, parts))), HEADER + 2 * m, 0.0
    for j in range(len(state)):
        _put(work, ENCODE, j, state[j], state[j])
        for graph in range(FIELD, HEADER):
            _put(work, graph, k + j, state[j], state[j])
    run(work, int(work[ENCODE]))
    for i in range(k):
        s[_START, i] = _get(work, ENCODE, i)[0]
        total += s[_START, i]
    _evaluate(work, VALUES, s, _START, _START)
    least = math.inf
    for j in range(parts):
        s[_NOW, j], s[_PHI, j] = _get(work, VALUES, j)[0], math.inf
        least, total = min(least, s[_NOW, j]), total + s[_NOW, j]
    if not math.isfinite(total) or (work[SIGN] < 0.0 and least > ROUNDING):
        return DEFERRED, s
    for j in range(parts):
        if work[groups + j] >= 0.0:
            s[_PHI, int(work[groups + j])] = min(s[_PHI, int(work[groups + j])], s[_NOW, j])
    for j in range(parts):
        group = int(work[groups + j])
        s[_FLOOR, j] = s[_PHI, group] if group >= 0 else min(s[_NOW, j], 0.0)
    if least < work[LEVEL]:
        _evaluate(work, SLOPES, s, _START, _START)
        for j in range(parts):
            slope = _get(work, SLOPES, j)[0]
            if s[_NOW, j] - work[LEVEL] < -ROUNDING * (slope if math.isfinite(slope) else 0.0):
                return UNCERTIFIED, s
    return PASSED, s


@compiled
def _find_tube(work: Floats, s: Floats, span: float) -> bool:
    """A box that the path cannot leave within ``span``: z + [0, span]·f(box) lies in it."""
    k = int(work[LATENTS])
    for i in range(k):
        s[_TUBE_LOW, i], s[_TUBE_HIGH, i] = s[_LOW, i], s[_HIGH, i]
    for _ in range(k + 8):
        _evaluate(work, FIELD, s, _TUBE_LOW, _TUBE_HIGH)
        holds = True
        for i in range(k):
            slowest, fastest = _get(work, FIELD, i)
            down, up = times(0.0, span, slowest, fastest)
            low, high = below(s[_LOW, i] + down), -below(-s[_HIGH, i] - up)
            holds &= s[_TUBE_LOW, i] <= low and high <= s[_TUBE_HIGH, i]
            s[_TUBE_LOW, i], s[_TUBE_HIGH, i] = low, high
        if holds:
            return True
        for i in range(k):
            room = 0.2 * (s[_TUBE_HIGH, i] - s[_TUBE_LOW, i])
            s[_TUBE_LOW, i], s[_TUBE_HIGH, i] = s[_TUBE_LOW, i] - room, s[_TUBE_HIGH, i] + room
    return False


@compiled
def _bound_slopes(work: Floats, s: Floats, low: int, high: int, reach: float) -> None:
    """Of derived parts, as far from this box as the model's error can lead."""
    if work[DERIVED] and work[GAMMA]:
        for i in range(int(work[LATENTS])):
            _put(work, SLOPES, i, below(s[low, i] - reach), -below(-s[high, i] - reach))
        run_intervals(work, int(work[SLOPES]))


@compiled
def _margin(work: Floats, part: int) -> float:
    slope = _get(work, SLOPES, part)[1] if work[DERIVED] and work[GAMMA] else 0.0
    return float(work[GAMMA] * (work[SLOPE] if slope <= work[SLOPE] else slope))


@compiled
def _rise(start: float, span: float, rate: float, bend: float) -> float:
    """A lower bound of start + span·(rate + span·bend/2), which is NaN if any of them is."""
    rate = below(rate + times(0.5 * span, 0.5 * span, bend, bend)[0])
    return below(start + times(span, span, rate, rate)[0])


@compiled
def _least(first: float, second: float) -> float:
    return first if first <= second or first != first else second


@compiled
def _hold(work: Floats, s: Floats, pieces: int, rows: Floats) -> None:
    """``rows`` gets lower bounds of φ/τ: at the start for each part, and then for later on."""
    k, parts = int(work[LATENTS]), int(work[PARTS])
    span = work[DT] / pieces
    for i in range(k):
        s[_LOW, i] = s[_HIGH, i] = s[_START, i]
    for j in range(parts):
        s[_PHI, j], s[_GAP, j] = below(s[_NOW, j] - s[_FLOOR, j]), 0.0
        rows[j] = rows[parts + j] = math.inf
    for piece in range(pieces):
        if not _find_tube(work, s, span):
            rows[:] = math.nan
            return
        _evaluate(work, FIRST, s, _LOW, _HIGH)
        _evaluate(work, SECOND, s, _TUBE_LOW, _TUBE_HIGH)
        _bound_slopes(work, s, _TUBE_LOW, _TUBE_HIGH, work[GAMMA] * work[DT])
        for j in range(parts):
            floor = times(work[RATE], work[RATE], s[_FLOOR, j], s[_FLOOR, j])[0]
            allowed, rate = below(floor - _margin(work, j)), _get(work, FIRST, k + j)[0]
            (least, most), (bend, top) = (
                _get(work, SECOND, k + j),
                _get(work, SECOND, 2 * k + parts + j),
            )
            line = _rise(s[_PHI, j], span, below(least + allowed), 0.0)
            end, gap = (
                _rise(s[_PHI, j], span, below(rate + allowed), bend),
                0.5 * span * (top - bend),
            )
            # A parabola stays above the least of its ends and the point where their tangents meet.
            middle = _rise(s[_PHI, j], 0.5 * span, below(rate + allowed), 0.0)
            if not end >= line:
                middle, end, gap = math.inf if piece else 0.5 * line, line, most - least
            lowest, highest = _get(work, SECOND, 2 * (k + parts) + j)
            # If h itself may be undefined or jump on the way, its slopes say nothing.
            s[_PHI, j] = end + 0.0 * (lowest + highest)
            s[_GAP, j] = max(s[_GAP, j], gap)
            place = parts + j if piece else j
            rows[place] = _least(rows[place], middle / ((piece + 0.5) * span))
            rows[parts + j] = _least(rows[parts + j], s[_PHI, j] / ((piece + 1.0) * span))
        for i in range(k if piece + 1 < pieces else 0):
            (a, b), (c, d) = _get(work, FIRST, i), _get(work, SECOND, k + parts + i)
            if not math.isfinite(c + d):
                (a, b), c, d = _get(work, SECOND, i), 0.0, 0.0
            s[_LOW, i], s[_HIGH, i] = (
                _rise(s[_LOW, i], span, a, c),
                -_rise(-s[_HIGH, i], span, -b, -d),
            )


@compiled
def slack(work: Floats, s: Floats, u: Floats, pieces: int, rows: Floats) -> bool:
    """Fill two ``rows`` for each part, and say whether all are at least 0."""
    k, parts = int(work[LATENTS]), int(work[PARTS])
    for j in range(len(u)):
        for graph in range(FIELD, HEADER):
            _put(work, graph, k + int(work[STATES]) + j, u[j], u[j])
    if work[DT]:
        _hold(work, s, pieces, rows)
    else:
        _evaluate(work, FIELD, s, _START, _START)
        for i in range(k):
            s[_LOW, i] = _get(work, FIELD, i)[0]
        _evaluate(work, VALUES, s, _LOW, _LOW)
        _bound_slopes(work, s, _LOW, _LOW, work[GAMMA])
        kept = 1.0 - work[RATE] if work[SIGN] > 0.0 else work[RATE]
        for j in range(parts):
            rows[j] = _get(work, VALUES, j)[0] - (kept * s[_FLOOR, j] + _margin(work, j))
            rows[parts + j], s[_GAP, j] = 1.0, 0.0
    met = True
    for j in range(parts):
        met &= rows[j] >= 0.0 and rows[parts + j] >= 0.0
    return met


@compiled
def _as_sent(work: Floats, j: int, value: float) -> float:
    value = min(max(value, work[HEADER + j]), work[HEADER + int(work[ACTIONS]) + j])
    return np.float64(np.float32(value)) if work[SINGLE] else value


@compiled
def _search(work: Floats, s: Floats, wanted: Floats, u: Floats, pieces: int) -> int:
    """Project on the linearised condition until the action settles and meets the real one."""
    m, count = len(u), 2 * int(work[PARTS])
    rows, box = np.empty(count), work[HEADER : HEADER + 2 * m]
    if slack(work, s, u, pieces, rows):
        return PASSED
    moved, last, cuts, padding = np.empty(count), np.empty(m), new_rows(count, m), 1.0
    for attempt in range(12):
        for j in range(m):
            last[j], step = u[j], 1e-6 * (box[m + j] - box[j])
            u[j] += step
            slack(work, s, u, pieces, moved)
            u[j] = last[j]
            for row in range(count):
                cuts[row, j] = (moved[row] - rows[row]) / step if step > 0.0 else 0.0
        for row in range(count):
            offset, swing = -rows[row], 0.0
            for j in range(m):
                rounding = 1.2e-7 * abs(u[j]) + 1e-11 * (box[m + j] - box[j])
                offset += cuts[row, j] * u[j] + padding * abs(cuts[row, j]) * rounding
                swing += abs(cuts[row, j]) * (box[m + j] - box[j])
            cuts[row, m] = offset
            # A bound that is loose beside what the action can do is worth more pieces.
            is_loose = (
                attempt == 0 and rows[row] < 0.0 and s[_GAP, row % (count // 2)] > 0.05 * swing
            )
            if not math.isfinite(offset) or (is_loose and pieces == 1 and row >= count // 2):
                return DEFERRED
        if not nearest(wanted, cuts, count, box, u):
            return DEFERRED
        move = 0.0
        for j in range(m):
            u[j] = _as_sent(work, j, u[j])
            move = max(
                move, abs(u[j] - last[j]) / (abs(u[j]) + 0.01 * (box[m + j] - box[j]) + 1e-300)
            )
        if move < 1e-3:
            padding *= 4.0
        if slack(work, s, u, pieces, rows) and (
            move < 1e-3 or _is_as_predicted(cuts, rows, u, box)
        ):
            return CORRECTED
    return DEFERRED


@compiled
def _is_as_predicted(cuts: Floats, rows: Floats, u: Floats, box: Floats) -> bool:
    """Whether every row that holds the action back was linear over this move."""
    m = len(u)
    for row in range(len(rows)):
        predicted, swing = -cuts[row, m], 0.0
        for j in range(m):
            predicted += cuts[row, j] * u[j]
            swing += abs(cuts[row, j]) * (box[m + j] - box[j])
        if predicted < 1e-6 * swing < 4.0 * rows[row]:
            return False
    return True


@compiled
def filter_one(data: Floats, state: Floats, proposal: Array, action: Array) -> int:
    work, wanted, u, total = data.copy(), np.empty(len(action)), np.empty(len(action)), 0.0
    for j in range(len(u)):
        wanted[j] = _as_sent(work, j, np.float64(proposal[j]))
        total += 0.0 * proposal[j]
    for value in state:
        total += 0.0 * value
    if total != 0.0:
        return NOT_FINITE
    place, s = locate(work, state)
    status = DEFERRED
    for pieces in (1, 8):
        if place != DEFERRED and status == DEFERRED and (pieces == 1 or work[DT]):
            for j in range(len(u)):
                u[j] = wanted[j]
            status = _search(work, s, wanted, u, pieces)
    if status == DEFERRED:
        return DEFERRED
    changed = False
    for j in range(len(u)):
        action[j] = u[j]
        changed |= u[j] != wanted[j]
    return max(status, place) + CHANGED * changed
