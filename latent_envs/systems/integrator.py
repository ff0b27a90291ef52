"""Compiled steps of traced equations: classical Runge–Kutta in equal pieces, or x⁺ itself.

``parameters`` holds the three sizes, the number of pieces (0 in discrete time) and dt; the safe
box, the operating point and the action box; and then the packed graph.
"""

import math

import numpy as np

from latent_envs.arrays import ROUNDING, Array, Bools, Floats
from latent_envs.compiled import compiled
from latent_envs.tracing.machine import INPUTS, output_place, run

_SAFE = 5
# Well within float32, in which agents read observations.
RUNAWAY = 1e12


@compiled
def _workspace(parameters: Floats) -> Floats:
    """A copy for the graph's registers, with room for three more states."""
    work = np.empty(len(parameters) + 3 * int(parameters[0]))
    for index in range(len(parameters)):
        work[index] = parameters[index]
    return work


@compiled
def _advance(work: Floats, x: Floats, action: Floats, push: Floats) -> float:
    """Move ``x`` by one step, and return the least margin on the way."""
    n, m, pieces = len(x), len(action), int(work[3])
    at, h = _SAFE + 3 * n + 2 * m, work[4] / max(pieces, 1)
    inputs, first, total, stage = at + INPUTS, len(work) - 3 * n, len(work) - 2 * n, len(work) - n
    for j in range(m):
        work[inputs + n + j] = action[j]
    for j in range(len(push)):
        work[inputs + n + m + j] = push[j]
    margin = math.inf
    for _ in range(max(pieces, 1)):
        for i in range(n):
            work[stage + i], work[total + i] = x[i], 0.0
        for k in range(4 if pieces else 1):
            for i in range(n):
                work[inputs + i] = work[stage + i]
            run(work, at)
            for i in range(n):
                rate = work[output_place(work, at, i)]
                if k == 0:
                    work[first + i] = rate
                work[total + i] += 2.0 * rate if 0 < k < 3 else rate
                work[stage + i] = x[i] + (0.5 * h if k < 2 else h) * rate
        for i in range(n):
            start, rise = x[i], h * work[first + i]
            x[i] = start + h / 6.0 * work[total + i] if pieces else work[first + i]
            # The turning point of the parabola with this start, first slope and end.
            bend = x[i] - start - rise
            turns = pieces > 0 and rise * (rise + 2.0 * bend) < 0.0
            peak = start - 0.25 * rise * rise / bend if turns else start
            least, most = min(start, x[i], peak), max(start, x[i], peak)
            margin = min(margin, least - work[_SAFE + i], work[_SAFE + n + i] - most)
    return margin


@compiled
def _clip(work: Floats, action: Array, applied: Floats) -> None:
    at = _SAFE + 3 * int(work[0])
    for j in range(len(applied)):
        # Clipping would hide an infinite action. Times zero, it is NaN.
        value = np.float64(action[j])
        applied[j] = min(max(value, work[at + j]), work[at + len(applied) + j]) + 0.0 * value


@compiled
def _judge(
    work: Floats, state: Floats, applied: Floats, push: Floats, x: Floats
) -> tuple[float, float, bool]:
    """Step into ``x``. A solution that runs away or is undefined ends the episode where it was."""
    n, distance, lost = len(x), 0.0, False
    for value in applied:
        if value != value:
            return 0.0, math.nan, False
    for i in range(n):
        x[i] = state[i]
    margin = _advance(work, x, applied, push)
    for i in range(n):
        # The operating point is infinite in a coordinate that does not count.
        offset = x[i] - work[_SAFE + 2 * n + i]
        distance += offset * offset if math.isfinite(offset) else 0.0
        if not abs(x[i]) < RUNAWAY:
            lost, margin = True, -RUNAWAY if math.isfinite(work[_SAFE + 2 * n + i]) else margin
    if lost:
        for i in range(n):
            x[i] = state[i]
        return 0.0, margin, True
    return 1.0 / (1.0 + distance), margin, False


@compiled
def transition(
    parameters: Floats, state: Floats, action: Array, push: Floats, following: Floats
) -> tuple[float, float, bool]:
    work, applied = _workspace(parameters), np.empty(len(action))
    _clip(work, action, applied)
    return _judge(work, state, applied, push, following)


@compiled
def transitions(
    parameters: Floats, states: Floats, actions: Array, pushes: Floats
) -> tuple[Floats, Floats, Floats, Bools]:
    work, applied, count = _workspace(parameters), np.empty(actions.shape[1]), len(states)
    after, rewards, margins = np.empty(states.shape), np.empty(count), np.empty(count)
    ended = np.empty(count, np.bool_)
    for row in range(count):
        _clip(work, actions[row], applied)
        rewards[row], margins[row], ended[row] = _judge(
            work, states[row], applied, pushes[row], after[row]
        )
    return after, rewards, margins, ended


@compiled
def advance_rows(parameters: Floats, states: Floats, actions: Floats, pushes: Floats) -> Floats:
    """Move each state in place, with its action unclipped, and return the margins."""
    work, margins = _workspace(parameters), np.empty(len(states))
    for row in range(len(states)):
        margins[row] = _advance(work, states[row], actions[row], pushes[row])
    return margins


@compiled
def explains_rows(
    parameters: Floats, states: Floats, actions: Floats, following: Floats, bound: float
) -> Bools:
    """Look for the disturbance behind each step, by Gauss–Newton steps within its bound."""
    work, n, k = _workspace(parameters), states.shape[1], int(parameters[2])
    applied, push, moved = np.empty(actions.shape[1]), np.empty(k), np.empty((k + 1, n))
    miss, explained = np.empty(n), np.zeros(len(states), np.bool_)
    for row in range(len(states)):
        _clip(work, actions[row], applied)
        push[:] = 0.0
        for _ in range(8):
            for j in range(k + 1):
                for i in range(n):
                    moved[j, i] = states[row, i]
            _advance(work, moved[k], applied, push)
            gap = 0.0
            for i in range(n):
                miss[i] = following[row, i] - moved[k, i]
                gap += miss[i] * miss[i]
            explained[row] = gap <= ROUNDING**2
            if explained[row] or bound == 0.0:
                break
            for j in range(k):
                push[j] += 1e-3 * bound
                _advance(work, moved[j], applied, push)
                push[j] -= 1e-3 * bound
                for i in range(n):
                    moved[j, i] = (moved[j, i] - moved[k, i]) / (1e-3 * bound)
            _fit_within(moved, miss, push, bound)
    return explained


@compiled
def _fit_within(slopes: Floats, miss: Floats, push: Floats, bound: float) -> None:
    """Bounded least squares, one coordinate at a time."""
    for _ in range(1 + 20 * (len(push) - 1)):
        for j in range(len(push)):
            along, size = 0.0, 1e-300
            for i in range(len(miss)):
                along += slopes[j, i] * miss[i]
                size += slopes[j, i] * slopes[j, i]
            change = min(max(push[j] + along / size, -bound), bound) - push[j]
            push[j] += change
            for i in range(len(miss)):
                miss[i] -= change * slopes[j, i]
