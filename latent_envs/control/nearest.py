"""The nearest point of a box that meets a few linear inequalities, for compiled filters.

It is Goldfarb and Idnani's dual method. Nothing rests on its accuracy: each filter checks the
action that it is about to send.
"""

import math

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.compiled import compiled


@compiled
def new_rows(count: int, size: int) -> Floats:
    """Room for ``count`` rows (g, c), each of which means g·u ≥ c, and for the method's work."""
    return np.empty((count + 2 * size + 3, size + 1))


@compiled
def _on_a_line(point: Floats, rows: Floats, count: int, low: float, high: float, u: Floats) -> bool:
    for row in range(count):
        slope, edge = rows[row, 0], rows[row, 1] / rows[row, 0]
        if slope > 0.0:
            low = max(low, edge)
        elif slope < 0.0:
            high = min(high, edge)
        elif not rows[row, 1] <= 0.0:
            return False
    u[0] = min(max(point[0], low), high)
    return low <= high


@compiled
def _load_worst(rows: Floats, count: int, box: Floats, u: Floats, new: int) -> float:
    """Copy the most violated inequality, at unit length, to row ``new``. Return its violation."""
    m, worst, most, length = len(u), -1, 0.0, 1.0
    for row in range(count):
        gap, size = rows[row, m], 0.0
        for j in range(m):
            gap -= rows[row, j] * u[j]
            size = max(size, abs(rows[row, j]))
        if gap > most * size:
            worst, most, length = row, gap / size, size
    for j in range(m):
        if max(box[j] - u[j], u[j] - box[m + j]) > most:
            worst, most = count + j, max(box[j] - u[j], u[j] - box[m + j])
    if worst >= count:
        j = worst - count
        rows[new, :] = 0.0
        rows[new, j] = 1.0 if u[j] < box[j] else -1.0
    elif worst >= 0:
        for j in range(m):
            rows[new, j] = rows[worst, j] / length
    return most


@compiled
def nearest(point: Floats, rows: Floats, count: int, box: Floats, u: Floats) -> bool:
    """Write the answer to ``u``, or return False. ``box`` is the low and then the high corner."""
    m = len(point)
    if m == 1:
        return _on_a_line(point, rows, count, box[0], box[1], u)
    # Active normals with their multipliers, then the entering one; an orthogonal basis; shares.
    first, basis, shares = len(rows) - 2 * m - 3, len(rows) - m - 2, len(rows) - 1
    active, scale = 0, 0.0
    for j in range(m):
        u[j], scale = point[j], max(scale, abs(box[j]), abs(box[m + j]))
    for _ in range(8 * m + 16):
        gap = _load_worst(rows, count, box, u, first + active)
        if gap <= 1e-15 * scale:
            return True
        rows[first + active, m] = 0.0
        while True:
            _orthogonalise(rows, first, basis, active, shares)
            square = rows[basis + active, m]
            full = gap / square if square > 1e-18 and active < m else math.inf
            step, leaving = full, -1
            for k in range(active):
                if rows[shares, k] > 0.0 and rows[first + k, m] < step * rows[shares, k]:
                    step, leaving = rows[first + k, m] / rows[shares, k], k
            if not step < math.inf:
                return False
            for k in range(active):
                rows[first + k, m] -= step * rows[shares, k]
            rows[first + active, m] += step
            if full < math.inf:
                gap -= step * square
                for j in range(m):
                    u[j] += step * rows[basis + active, j]
            if leaving < 0:
                active += 1
                break
            for k in range(leaving, active):
                for j in range(m + 1):
                    rows[first + k, j] = rows[first + k + 1, j]
            active -= 1
    return False


@compiled
def _orthogonalise(rows: Floats, first: int, basis: int, active: int, shares: int) -> None:
    """Split the entering normal into a part across the active ones, and a share of each."""
    m = rows.shape[1] - 1
    for k in range(active + 1):
        for j in range(m):
            rows[basis + k, j] = rows[first + k, j]
        for earlier in range(k):
            share = _dot(rows, basis + earlier, basis + k) / rows[basis + earlier, m]
            for j in range(m):
                rows[basis + k, j] -= share * rows[basis + earlier, j]
        rows[basis + k, m] = _dot(rows, basis + k, basis + k)
    for k in range(active - 1, -1, -1):
        total = _dot(rows, basis + k, first + active)
        for later in range(k + 1, active):
            total -= rows[shares, later] * _dot(rows, basis + k, first + later)
        rows[shares, k] = total / rows[basis + k, m]


@compiled
def _dot(rows: Floats, a: int, b: int) -> float:
    total = 0.0
    for j in range(rows.shape[1] - 1):
        total += rows[a, j] * rows[b, j]
    return total
