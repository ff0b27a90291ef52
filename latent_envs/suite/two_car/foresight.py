"""Where the two cars will be once the actions in flight have acted, and how surely.

A full state is a measurement and then the pending wheel inputs. docs/sensors.md has the argument,
and its symbols: ε bounds the error in p₁ − p₂, δ that in car 1's heading, and c that in car 2's
velocity. After a time σ and a commanded path of length ℓ, the prediction is off by at most

    U = ε + δ·ℓ + c·σ.
"""

import math
from typing import NamedTuple

import numpy as np

from latent_envs.arrays import ROUNDING, Array, Bools, Floats
from latent_envs.compiled import compiled
from latent_envs.suite.two_car.system import (
    DT,
    MAX_INPUT,
    OTHER_SPEED,
    SAFE_DISTANCE,
    TwoCar,
    body_motion,
)
from latent_envs.systems.plane import arc, dot, heading, length, wrap_angle
from latent_envs.systems.sensing import EXACT

# The fields of ``Doubts`` end a kernel's constants, which the system's own parameters begin.
OFFSET_ERROR, HEADING_ERROR, VELOCITY_ERROR, WIND, DELAY = range(-5, 0)
# An arc that needs more pieces than this grazes the limit, and is not certified.
_MOST_PIECES = 4000


class Doubts(NamedTuple):
    """ε, δ, c, the bound B_d on the disturbance, and the delay k."""

    offset: float
    heading: float
    velocity: float
    wind: float
    delay: int

    @classmethod
    def of(cls, cars: TwoCar) -> "Doubts":
        sensing = cars.sensing or EXACT
        x, y, own, other_x, other_y, course = sensing.bounds(6).tolist()
        # The true heading and a wrong one are rounded differently in each step that is predicted.
        turn = cars.action_limit / (cars.wheel_radius * cars.body_radius) * cars.dt
        own += 2.0**-50 * (sensing.delay + 1) * (math.tau + turn) * (own > 0.0)
        # Turning a vector by an angle moves it by at most that angle, or 2, times its length.
        velocity = min(course, 2.0) * cars.other_speed
        offset = math.hypot(x + other_x, y + other_y)
        return cls(offset, own, velocity, cars.disturbance_bound, sensing.delay)


@compiled
def motion_of(constants: Floats, wheels: Array) -> tuple[complex, float]:
    """Car 1's velocity in its own frame and its rate of turn, under inputs that get clipped."""
    limit = constants[MAX_INPUT]
    return body_motion(
        constants,
        min(max(np.float64(wheels[0]), -limit), limit),
        min(max(np.float64(wheels[1]), -limit), limit),
        min(max(np.float64(wheels[2]), -limit), limit),
    )


@compiled
def stays_clear(
    start: complex, velocity: complex, spin: float, drift: complex, need: float, rate: float,
    dt: float,
) -> bool:  # fmt: skip
    """Whether ‖start + arc(τ) + drift·τ‖ ≥ need + rate·τ on all of [0, dt]. NaN gives False.

    The norm is at least the part along any unit vector, and over a time h that part lies within
    ‖v‖·|ω|·h²/8 of the line between its ends.
    """
    bend = length(velocity) * abs(spin) / 8.0
    time, piece, here = 0.0, dt, start
    for _ in range(_MOST_PIECES):
        end = min(time + piece, dt)
        there = start + arc(velocity, spin, end) + drift * end
        if not (length(here) >= need + rate * time and length(there) >= need + rate * end):
            return False
        normal = (here + there) * (1.0 / length(here + there))
        least = min(dot(normal, here) - rate * time, dot(normal, there) - rate * end)
        if not least - bend * (end - time) ** 2 >= need:
            piece = 0.5 * (end - time)
        elif end == dt:
            return True
        else:
            time, piece, here = end, 2.0 * piece, there
    return False


@compiled
def foresee(constants: Floats, state: Floats) -> tuple[Floats, float, bool]:
    """The predicted state, its U, and whether the cars are surely apart all the way to it."""
    dt, ahead, doubt = constants[DT], state[:6].copy(), constants[OFFSET_ERROR]
    other = constants[OTHER_SPEED] * heading(state[5])
    # A little less than `cost` allows, because this difference is rounded otherwise.
    least = constants[SAFE_DISTANCE] - 0.99 * ROUNDING
    clear = length(complex(state[0] - state[3], state[1] - state[4])) >= least + doubt
    for index in range(int(constants[DELAY])):
        body, spin = motion_of(constants, state[6 + 3 * index :])
        velocity = body * heading(ahead[2])
        growth = constants[HEADING_ERROR] * length(body) + constants[VELOCITY_ERROR]
        offset = complex(ahead[0] - ahead[3], ahead[1] - ahead[4])
        need, rate = least + doubt + constants[WIND] * index * dt, growth + constants[WIND]
        clear = clear and stays_clear(offset, velocity, spin, -other, need, rate, dt)
        moved, doubt = arc(velocity, spin, dt), doubt + growth * dt
        ahead[0], ahead[1] = ahead[0] + moved.real, ahead[1] + moved.imag
        ahead[2] = wrap_angle(ahead[2] + spin * dt)
        ahead[3], ahead[4] = ahead[3] + other.real * dt, ahead[4] + other.imag * dt
    return ahead, doubt, clear


@compiled
def are_clear(constants: Floats, states: Floats) -> Bools:
    clear = np.empty(len(states), np.bool_)
    for row in range(len(states)):
        clear[row] = foresee(constants, states[row])[2]
    return clear
