"""Two cars: an omnidirectional one with three driven wheels, and one that drives straight.

    (ṗ₁, θ̇₁) = G(θ₁)·B⁻ᵀ·u + (d, 0)        ṗ₂ = speed·(cos θ₂, sin θ₂)
    B = r·[[0, cos 30°, −cos 30°], [−1, sin 30°, sin 30°], [ℓ, ℓ, ℓ]]

G rotates the plane. The kernels write planar vectors as complex numbers.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from latent_envs.arrays import Array, Floats
from latent_envs.compiled import compiled, equation
from latent_envs.serialise import read_only, stored
from latent_envs.systems.base import System
from latent_envs.systems.plane import (
    arc,
    chord_distance,
    closest_approach,
    heading,
    length,
    sample_disc,
    wrap_angle,
)

WHEEL_RADIUS, BODY_RADIUS, DT, MAX_INPUT, SAFE_DISTANCE, OTHER_SPEED = range(6)
COS_30 = math.sqrt(3.0) / 2.0
# How far beyond the safe distance car 1 starts, at least, in metres.
NEAREST_START = 1.5
# The outward speed, in m/s, that a correction adds so that it survives rounding to float32.
SPARE_SPEED = 2e-3
# The backup loses under 2⁻²³ of its speed to that rounding, a sixteenth of the spare at this speed.
FASTEST_BACKUP = 1e3

# How far the disturbance moves car 1 in a substep. Its direction can reverse within one, so the
# position is right to a few times this.
_SUBSTEP_DRIFT = 2e-4
_MOST_SUBSTEPS = 100_000


@equation
def body_motion(constants: Floats, first: Any, second: Any, third: Any) -> tuple[Any, Any]:
    """B⁻ᵀu: car 1's velocity in its own frame, and its rate of turn."""
    radius = constants[WHEEL_RADIUS]
    scale = 1.0 / (1.5 * radius)
    velocity = scale * COS_30 * (second - third) + 1j * (scale * (0.5 * (second + third) - first))
    return velocity, (first + second + third) / (3.0 * radius * constants[BODY_RADIUS])


@equation
def wheel_inputs(constants: Floats, velocity: Any, spin: Any) -> tuple[Any, Any, Any]:
    """Bᵀ(v, ω): the inputs that give this velocity, in car 1's frame, and rate of turn."""
    radius, turn = constants[WHEEL_RADIUS], constants[BODY_RADIUS] * spin
    along, across = COS_30 * velocity.real, 0.5 * velocity.imag
    return (
        radius * (turn - velocity.imag),
        radius * (turn + across + along),
        radius * (turn + across - along),
    )


@compiled
def advance(
    constants: Floats, state: Floats, action: Array, push: complex, pull: float, following: Floats
) -> float:
    """Hold an action for one step, write the next state, and return the least distance.

    The disturbance is ``push``, plus a velocity of size ``pull`` towards car 2 that is aimed
    anew in each substep.
    """
    dt, limit = constants[DT], constants[MAX_INPUT]
    body, spin = body_motion(
        constants,
        min(max(np.float64(action[0]), -limit), limit),
        min(max(np.float64(action[1]), -limit), limit),
        min(max(np.float64(action[2]), -limit), limit),
    )
    velocity = body * heading(state[2])
    other = constants[OTHER_SPEED] * heading(state[5])
    offset = complex(state[0] - state[3], state[1] - state[4])

    count = int(min(1.0 + dt * max(3.0 * abs(spin), pull / _SUBSTEP_DRIFT), _MOST_SUBSTEPS))
    span = dt / count
    nodes, drifts = np.empty(count + 1, np.complex128), np.empty(count, np.complex128)
    nodes[0], pulled, best = offset, 0j, length(offset)
    for index in range(count):
        time = (index + 1) * span
        free = offset + arc(velocity, spin, time) + (push - other) * time + pulled
        middle = nodes[index] + free
        size = length(middle)
        aimed = middle * (-pull / size) if size > 1e-300 else 0j
        drifts[index] = push - other + aimed
        pulled += aimed * span
        nodes[index + 1] = free + aimed * span
        best = min(best, length(nodes[index + 1]))
    gap = length(velocity) * abs(spin) * span * span / 8.0
    for index in range(count):
        if chord_distance(nodes[index], nodes[index + 1]) - gap < best:
            turned = velocity * heading(spin * index * span)
            best = closest_approach(nodes[index], turned, spin, drifts[index], span, best)

    moved = arc(velocity, spin, dt) + push * dt + pulled
    following[0], following[1] = state[0] + moved.real, state[1] + moved.imag
    following[2] = wrap_angle(state[2] + spin * dt)
    following[3], following[4] = state[3] + other.real * dt, state[4] + other.imag * dt
    following[5] = state[5]
    return best


@stored
@dataclass(frozen=True, kw_only=True)
class TwoCar(System):
    """State (p₁, θ₁, p₂, θ₂). The disturbance is a planar velocity of car 1, in m/s.

    Args:
        disturbance_bound: The largest disturbance, in m/s.
        wheel_radius: r of car 1, in metres.
        body_radius: ℓ, the distance of its wheels from its centre, in metres.
        max_input: The limit on each wheel's input.
        safe_distance: The least safe distance between the cars, in metres.
        other_speed: The speed of car 2, in m/s.
    """

    env_id = "LatentTwoCar-v0"
    state_names = ("p₁ₓ", "p₁ᵧ", "θ₁", "p₂ₓ", "p₂ᵧ", "θ₂")
    action_size = 3
    disturbance_size = 2
    may_be_zero = ("disturbance_bound", "other_speed")

    wheel_radius: float = 0.02
    body_radius: float = 0.2
    max_input: float = 5.0
    safe_distance: float = 4.5
    other_speed: float = 1.0
    disturbance_bound: float = 1.0

    @property
    def action_limit(self) -> float:
        return float(np.float32(self.max_input))

    @cached_property
    def parameters(self) -> Floats:
        geometry = (self.wheel_radius, self.body_radius)
        others = (self.dt, self.action_limit, self.safe_distance, self.other_speed)
        return np.asarray(read_only(np.array([*geometry, *others])))

    def margin(self, states: Floats) -> Floats:
        offsets = states[..., :2] - states[..., 3:5]
        return np.asarray(np.hypot(offsets[..., 0], offsets[..., 1]) - self.safe_distance)

    def sample_starts(self, rng: np.random.Generator, count: int) -> Floats:
        """Car 2 at the origin; car 1 ahead of it, 1.5 to 7.5 m beyond the safe distance."""
        course, own = rng.uniform(-np.pi, np.pi, (2, count))
        bearing = course + rng.uniform(-0.3, 0.3, count)
        distance = self.safe_distance + rng.uniform(NEAREST_START, 7.5, count)
        zero = np.zeros(count)
        position = (distance * np.cos(bearing), distance * np.sin(bearing))
        return np.stack([*position, own, zero, zero, course], axis=1)

    def sample_disturbances(self, rng: np.random.Generator, count: int) -> Floats:
        return sample_disc(rng, count, self.disturbance_bound)

    def inputs_for(self, states: Floats, velocities: Array, spins: Floats | float) -> Floats:
        """Inputs for complex world velocities and rates of turn, scaled down to fit the box.

        Args:
            states: True states ``(rows, n)``.
            velocities: Car 1's velocities as complex numbers, ``(rows,)``.
            spins: Its rates of turn: one number, or ``(rows,)``.
        """
        body = velocities * np.exp(-1j * states[:, 2])
        inputs = np.array(wheel_inputs(self.parameters, body, spins)).T
        excess = np.abs(inputs).max(axis=1, keepdims=True) / self.action_limit
        return np.asarray(inputs / np.maximum(excess, 1.0))
