"""A sound test of the two cars' hold condition on the whole arc.

With q(τ) the latent model's offset between the cars under a held action, the condition is

    ‖q(τ)‖ ≥ ‖q(0)‖ − closing·τ   for every τ in [0, dt],   closing = α·φ(z(0)).

For any unit vector n, ‖q‖ ≥ n·q, and n·q(τ) is a sinusoid plus a line, whose least value on an
interval has a closed form. The test covers [0, dt] with intervals on which that value suffices.
"""

import math

from latent_envs.compiled import compiled
from latent_envs.systems.plane import arc, dot, length

# An arc that needs more intervals than this grazes the limit, and is refused.
_MOST_INTERVALS = 200


@compiled
def _lowest(
    local: complex, spin: float, slope: float, start: float, end: float
) -> tuple[float, float]:
    """The least of Re arc(local, spin, τ) + slope·τ on (start, end], and the τ that gives it.

    The value at ``start`` itself is the caller's to check.
    """
    least, when = arc(local, spin, end).real + slope * end, end
    speed, rate = length(local), abs(spin)
    if rate == 0.0 or abs(slope) >= speed:
        return least, when  # Monotone.
    # The derivative is speed·cos(rate·τ + phase) + slope. It rises through zero once a turn, and
    # these dips differ by slope·period, so only the first or the last can be the lowest.
    phase = math.atan2(local.imag if spin > 0.0 else -local.imag, local.real)
    dip = -math.acos(-slope / speed) - phase
    if slope >= 0.0:
        turns = math.ceil((rate * start - dip) / math.tau)
    else:
        turns = math.floor((rate * end - dip) / math.tau)
    # The neighbour is tried too, in case rounding moved a dip across an end of the interval.
    for count in (turns, turns + (1 if slope >= 0.0 else -1)):
        time = (dip + math.tau * count) / rate
        if start < time < end:
            value = arc(local, spin, time).real + slope * time
            return (value, time) if value < least else (least, when)
    return least, when


@compiled
def holds(
    distance: float, velocity: complex, spin: float, other: complex, closing: float, dt: float
) -> bool:
    """Whether the condition holds, in the frame where q(0) = ``distance`` is real.

    ``velocity`` is car 1's at τ = 0, and ``other`` is car 2's. NaN gives False.
    """
    if not velocity.real - other.real + closing >= 0.0:
        return False  # The paper's inequality, which is the condition as τ → 0.
    start, span = 0.0, dt
    for _ in range(_MOST_INTERVALS):
        end = min(start + span, dt)
        # The condition is an equality at τ = 0, so there only q(0)'s own direction will do.
        normal, first = 1.0 + 0j, 0.0
        if start > 0.0:
            middle = 0.5 * (start + end)
            point = distance + arc(velocity, spin, middle) - other * middle
            normal = point * (1.0 / length(point))
        local = velocity * normal.conjugate()
        base, slope = distance * (normal.real - 1.0), closing - dot(normal, other)
        if start > 0.0:
            first = base + arc(local, spin, start).real + slope * start
        least, when = _lowest(local, spin, slope, start, end)
        if base + least >= 0.0 and first >= 0.0:
            if end == dt:
                return True
            start, span = end, 2.0 * span
            continue
        point = distance + arc(velocity, spin, when) - other * when
        if not length(point) >= distance - closing * when:
            return False
        span = 0.5 * (end - start)
    return False
