"""A near action that meets the two cars' hold condition. ``arc_check`` has the last word on it.

In the frame where car 2 lies along the negative real axis, let v = a + it be car 1's velocity,
ω ≥ 0 its rate of turn, X = ω·dt/2, and b the speed at which it may close in. Bounding the
distance by its real part, the condition becomes

    a·cos χ − t·sin χ ≥ −b·χ/sin χ   for every χ in [0, min(X, π)].

For each X that is a convex set of velocities. The search picks the X at which giving up spin and
changing velocity cost least together, and projects onto that set.
"""

import math

import numpy as np

from latent_envs.compiled import compiled
from latent_envs.systems.plane import dot, heading, length

# Denser towards π, where the set's boundary runs off to infinity.
_ANGLES = np.pi * (1.0 - np.linspace(1.0, 0.06, 20) ** 1.4)
_ANGLES[0] = 1e-6
_COS, _SIN = np.cos(_ANGLES), np.sin(_ANGLES)
_SUPPORT = _ANGLES / _SIN
# Where each of those half-planes touches the set, for b = 1.
_CORNERS = -(_SUPPORT - 1j * (_SIN - _ANGLES * _COS) / _SIN**2) * np.exp(-1j * _ANGLES)


@compiled
def _wedge_gap(velocity: complex, allowance: float, index: int) -> float:
    """How far v lies beyond the half-plane of one angle, or beyond its tip with that of χ = 0.

    Towards π the two face each other, and the tip is much further away than either.
    """
    cos, sin = float(_COS[index]), float(_SIN[index])
    first = -velocity.real - allowance
    last = velocity.imag * sin - velocity.real * cos - allowance * float(_SUPPORT[index])
    if last > first * cos and first > last * cos:
        return math.sqrt(first * first + ((last - first * cos) / sin) ** 2)
    return last


@compiled
def best_sweep(velocity: complex, sweep: float, allowance: float, weight: float) -> float:
    """The X ≤ sweep with the least weight·(sweep − X)² + (distance from v to the set of X)²."""
    before = -velocity.real - allowance
    distance = max(before, 0.0)
    best, least = 0.0, weight * sweep * sweep + distance * distance
    for index in range(1, len(_ANGLES)):
        low, high = _ANGLES[index - 1], _ANGLES[index]
        if low >= sweep or distance * distance >= least:
            return best
        after = _wedge_gap(velocity, allowance, index)
        angle, gap = min(high, sweep), distance
        if after > distance:
            # The distance is flat up to a kink and linear after it.
            rise = (after - before) / (high - low)
            kink = (distance - before) / rise
            balance = (weight * (sweep - low) - rise * before) / (weight + rise * rise)
            angle = min(angle, low + max(kink, balance))
            gap = max(distance, before + rise * (angle - low))
        cost = weight * (sweep - angle) ** 2 + gap * gap
        if cost < least:
            best, least = angle, cost
        before, distance = after, max(distance, after)
    if (
        allowance > 0.0
        and max(distance, velocity.real - _CORNERS[-1].real * allowance) ** 2 < least
    ):
        return sweep  # Whole turns are allowed, and past the first one more spin costs nothing.
    return best


@compiled
def anchor(sweep: float, allowance: float) -> complex:
    """A slow velocity in the set: rest if that is allowed, else the tip of the wedge."""
    if allowance >= 0.0:
        return 0j
    if sweep < 1e-6:
        return complex(-allowance, allowance * sweep)
    turn = heading(sweep)
    return complex(-allowance, allowance * (sweep / turn.imag - turn.real) / turn.imag)


@compiled
def _onto_edge(point: complex, start: complex, along: complex, reach: float) -> complex:
    return start + along * min(max(dot(point - start, along) / dot(along, along), 0.0), reach)


@compiled
def nearest_velocity(velocity: complex, sweep: float, allowance: float) -> complex:
    """Project onto a polygon inside the set: a ray, chords between corners, and another ray."""
    corner = _CORNERS[0] * allowance if allowance > 0.0 else anchor(sweep, allowance)
    best = _onto_edge(velocity, corner, -1j, math.inf)
    inside = velocity.real >= corner.real
    index, last = 1, False
    while not last:
        last = allowance <= 0.0 or index == len(_ANGLES) or _ANGLES[index] > sweep
        along = 1j * heading(-min(sweep, math.pi)) if last else _CORNERS[index] * allowance - corner
        if dot(velocity - corner, -1j * along) < 0.0:
            point = _onto_edge(velocity, corner, along, math.inf if last else 1.0)
            if inside or length(point - velocity) < length(best - velocity):
                best = point
            inside = False
        corner, index = corner + along, index + 1
    return velocity if inside else best
