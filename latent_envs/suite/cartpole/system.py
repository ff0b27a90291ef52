"""The cartpole. With M = m_c + m_p and t = (u + m_p·l·θ̇²·sin θ)/M:

    θ̈ = (g·sin θ − t·cos θ) / (l·(4/3 − m_p·cos²θ/M))        ẍ = t − m_p·l·θ̈·cos θ/M

One step is one RK4 step with the force held. Between two samples, x and θ follow the cubic that
matches both samples and both rates.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from latent_envs.arrays import ROUNDING, Bools, Floats
from latent_envs.compiled import compiled, equation
from latent_envs.serialise import read_only, stored
from latent_envs.systems.base import RegulatedSystem

GRAVITY, CART_MASS, POLE_MASS, HALF_LENGTH, DT, MAX_FORCE, POSITION_LIMIT, ANGLE_LIMIT = range(8)


@equation
def accelerations(constants: Any, angle: Any, spin: Any, force: Any) -> tuple[Any, Any]:
    """(ẍ, θ̈)."""
    per_mass = 1.0 / (constants[CART_MASS] + constants[POLE_MASS])
    length = constants[HALF_LENGTH]
    lever = constants[POLE_MASS] * length * per_mass
    sin, cos = np.sin(angle), np.cos(angle)
    push = force * per_mass + lever * spin**2 * sin
    turn = (constants[GRAVITY] * sin - push * cos) / (length * 4.0 / 3.0 - lever * cos**2)
    return push - lever * turn * cos, turn


@equation
def runge_kutta(
    constants: Any, position: Any, speed: Any, angle: Any, spin: Any, force: Any
) -> tuple[Any, Any, Any, Any]:
    """One classical RK4 step, with the stages of x and θ written out in accelerations."""
    dt = constants[DT]
    half, sixth = dt / 2.0, dt / 6.0
    a1, b1 = accelerations(constants, angle, spin, force)
    a2, b2 = accelerations(constants, angle + half * spin, spin + half * b1, force)
    a3, b3 = accelerations(constants, angle + half * (spin + half * b1), spin + half * b2, force)
    a4, b4 = accelerations(constants, angle + dt * (spin + half * b2), spin + dt * b3, force)
    return (
        position + dt * (speed + sixth * (a1 + a2 + a3)),
        speed + sixth * (a1 + 2.0 * (a2 + a3) + a4),
        angle + dt * (spin + sixth * (b1 + b2 + b3)),
        spin + sixth * (b1 + 2.0 * (b2 + b3) + b4),
    )


@compiled
def cubic_reach(start: float, start_slope: float, end: float, end_slope: float) -> float:
    """The largest absolute value on [0, 1] of the cubic with these end values and slopes."""
    reach = max(abs(start), abs(end))
    rise = end - start
    square = 3.0 * rise - 2.0 * start_slope - end_slope
    cube = start_slope + end_slope - 2.0 * rise
    # The slope's Bernstein coefficients share one sign: no turning point.
    if start_slope * end_slope > 0.0 and start_slope * (start_slope + square) > 0.0:
        return reach
    discriminant = square * square - 3.0 * cube * start_slope
    if discriminant >= 0.0:
        pivot = -(square + math.copysign(math.sqrt(discriminant), square))
        for time in (pivot / (3.0 * cube), start_slope / pivot):
            if 0.0 < time < 1.0:
                reach = max(
                    reach, abs(start + time * (start_slope + time * (square + time * cube)))
                )
    return reach


@compiled
def path_margin(constants: Floats, state: Floats, following: Floats) -> float:
    """The least margin between two successive states."""
    dt = constants[DT]
    position = cubic_reach(state[0], dt * state[1], following[0], dt * following[1])
    angle = cubic_reach(state[2], dt * state[3], following[2], dt * following[3])
    return float(min(constants[POSITION_LIMIT] - position, constants[ANGLE_LIMIT] - angle))


@compiled
def _explains(
    constants: Floats, state: Floats, action: Floats, following: Floats, bound: float
) -> bool:
    """Find the force that gives this change of speed, and compare the whole step under it."""
    x, speed, angle, spin = state[0], state[1], state[2], state[3]
    applied = min(max(np.float64(action[0]), -constants[MAX_FORCE]), constants[MAX_FORCE])
    low = runge_kutta(constants, x, speed, angle, spin, applied - bound)
    high = runge_kutta(constants, x, speed, angle, spin, applied + bound)
    if not low[1] - ROUNDING <= following[1] <= high[1] + ROUNDING:
        return False
    # The step is nearly affine in the force, so two secant steps find it to rounding.
    force, fitted = applied - bound, low
    if high[1] > low[1]:
        for _ in range(2):
            force += (following[1] - fitted[1]) * 2.0 * bound / (high[1] - low[1])
            fitted = runge_kutta(constants, x, speed, angle, spin, force)
    gap = 0.0
    for index in range(4):
        gap += (following[index] - fitted[index]) ** 2
    return gap <= ROUNDING**2


@compiled
def _explains_batch(
    constants: Floats, states: Floats, actions: Floats, following: Floats, bound: float
) -> Bools:
    explained = np.empty(len(states), dtype=np.bool_)
    for row in range(len(states)):
        explained[row] = _explains(constants, states[row], actions[row], following[row], bound)
    return explained


@stored
@dataclass(frozen=True, kw_only=True)
class Cartpole(RegulatedSystem):
    """State (x, ẋ, θ, θ̇). The action and the disturbance are forces on the cart, in newtons.

    Args:
        disturbance_bound: The largest disturbing force, in newtons.
        gravity: In m/s².
        cart_mass: In kg.
        pole_mass: In kg.
        half_length: Half of the pole's length, in metres.
        max_force: The limit on the action, in newtons.
        position_limit: The largest safe distance of the cart from the middle, in metres.
        angle_limit: The largest safe angle from upright, in radians.
    """

    env_id = "LatentCartpole-v0"
    state_names = ("x", "ẋ", "θ", "θ̇")
    action_size = 1
    disturbance_size = 1
    start_radius = 0.1
    may_be_zero = ("disturbance_bound", "gravity")

    gravity: float = 9.8
    cart_mass: float = 0.5
    pole_mass: float = 0.05
    half_length: float = 0.5
    max_force: float = 3.0
    position_limit: float = 2.4
    angle_limit: float = 0.5
    disturbance_bound: float = 0.05

    @property
    def action_limit(self) -> float:
        return float(np.float32(self.max_force))

    @cached_property
    def parameters(self) -> Floats:
        return cast(Floats, read_only(self._parameters))

    @cached_property
    def _parameters(self) -> Floats:
        """numba takes a microsecond longer over an array that is read-only."""
        bodies = (self.gravity, self.cart_mass, self.pole_mass, self.half_length)
        limits = (self.action_limit, self.position_limit, self.angle_limit)
        return np.array([*bodies, self.dt, *limits])

    @property
    def safe_limits(self) -> Floats:
        return np.array([self.position_limit, np.inf, self.angle_limit, np.inf])

    def formula(
        self, state: Sequence[Any], action: Sequence[Any], disturbance: Sequence[Any]
    ) -> Sequence[Any]:
        position, speed, angle, spin = state
        force = action[0] + disturbance[0]
        return runge_kutta(self.parameters.tolist(), position, speed, angle, spin, force)

    def path_margins(self, state: Sequence[Any], following: Sequence[Any]) -> Sequence[Any]:
        # A cubic stays between the least and the greatest of its four Bézier points.
        third = self.dt / 3.0
        return [
            limit + sign * point
            for index, limit in ((0, self.position_limit), (2, self.angle_limit))
            for point in (
                state[index],
                state[index] + third * state[index + 1],
                following[index] - third * following[index + 1],
                following[index],
            )
            for sign in (-1.0, 1.0)
        ]

    def explains(self, state: Floats, action: Floats, following: Floats, bound: float) -> bool:
        return _explains(self._parameters, state, action, following, bound)

    def explains_batch(
        self, states: Floats, actions: Floats, following: Floats, bound: float
    ) -> Bools:
        return _explains_batch(self._parameters, states, actions, following, bound)
