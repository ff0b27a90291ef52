"""The monitor's check of the two cars' steps, compiled."""

import math

import numpy as np

from latent_envs.arrays import ROUNDING, Array, Floats
from latent_envs.compiled import compiled
from latent_envs.suite.two_car.model import latent_change
from latent_envs.suite.two_car.system import DT, MAX_INPUT
from latent_envs.systems.plane import wrap_angle

# These follow the system's own parameters.
_RADIUS, _LEVEL, _GAMMA = -3, -2, -1


@compiled
def _barrier(constants: Floats, state: Floats) -> float:
    return float(math.hypot(state[0] - state[3], state[1] - state[4]) - constants[_RADIUS])


@compiled
def check_step(
    constants: Floats, state: Floats, action: Array, following: Floats
) -> tuple[bool, float, float]:
    """Whether a step keeps to the certificate, φ after it, and the model's error per second."""
    limit, floor = constants[MAX_INPUT], constants[_LEVEL] - ROUNDING
    wheels = np.minimum(np.maximum(action.astype(np.float64), -limit), limit)
    shift, turn = latent_change(constants, state, wheels)
    moved = following - state
    x, y = moved[0] - moved[3] - shift.real, moved[1] - moved[4] - shift.imag
    error = math.sqrt(x * x + y * y + wrap_angle(moved[2] - turn) ** 2) / constants[DT]
    value = _barrier(constants, following)
    inside = _barrier(constants, state) >= floor and value >= floor
    return inside and error <= constants[_GAMMA] + ROUNDING, value, error


@compiled
def check_steps(
    constants: Floats, states: Floats, actions: Array, following: Floats
) -> tuple[Array, Floats, Floats]:
    count = len(states)
    certified, values, errors = np.empty(count, np.bool_), np.empty(count), np.empty(count)
    for row in range(count):
        certified[row], values[row], errors[row] = check_step(
            constants, states[row], actions[row], following[row]
        )
    return certified, values, errors
