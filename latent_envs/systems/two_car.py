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
from latent_envs.stored import stored
from latent_envs.systems.base import System

WHEEL_RADIUS, BODY_RADIUS, DT, MAX_INPUT, SAFE_DISTANCE, OTHER_SPEED = range(6)
COS_30 = math.sqrt(3.0) / 2.0

# How far the disturbance moves car 1 in a substep. Its direction can reverse within one, so the
# position is right to a few times this.
_SUBSTEP_DRIFT = 2e-4
_MOST_SUBSTEPS = 100_000
_DISTANCE_TOLERANCE = 1e-12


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
def heading(angle: float) -> complex:
    return complex(math.cos(angle), math.sin(angle))


@compiled
def length(vector: complex) -> float:
    square = vector.real * vector.real + vector.imag * vector.imag
    return math.sqrt(square) if 1e-280 < square < 1e280 else abs(vector)


@compiled
def dot(first: complex, second: complex) -> float:
    return first.real * second.real + first.imag * second.imag


@compiled
def arc(velocity: complex, spin: float, time: float) -> complex:
    """∫₀ᵗ v·e^(iωs) ds: how far a held action has carried car 1, stable as ω → 0."""
    half = 0.5 * spin * time
    turn = heading(half)
    return velocity * turn * (time if abs(half) < 1e-9 else time * turn.imag / half)


@compiled
def wrap_angle(angle: float) -> float:
    """The same direction in [−π, π)."""
    if -math.pi <= angle < math.pi:
        return angle
    wrapped = math.atan2(math.sin(angle), math.cos(angle))
    return -math.pi if wrapped >= math.pi else wrapped


@compiled
def _chord_distance(start: complex, end: complex) -> float:
    """From the origin to a line segment."""
    chord = end - start
    share = -dot(start, chord) / dot(chord, chord)
    return length(start + min(share, 1.0) * chord) if share > 0.0 else length(start)


@compiled
def _closest_approach(
    start: complex, velocity: complex, spin: float, drift: complex, span: float, best: float
) -> float:
    """The least of ``best`` and ‖start + arc(t) + drift·t‖ over [0, span].

    A piece of the path of duration h lies within ‖v‖·|ω|·h²/8 of its chord. Pieces that could
    beat ``best`` are halved until that gap is below the tolerance.
    """
    bend = length(velocity) * abs(spin) / 8.0
    time, piece, here = 0.0, span, start
    while time < span:
        end = min(time + piece, span)
        there = start + arc(velocity, spin, end) + drift * end
        gap = bend * (end - time) ** 2
        chord = _chord_distance(here, there)
        best = min(best, chord + gap)
        if gap > _DISTANCE_TOLERANCE and chord - gap < best - _DISTANCE_TOLERANCE:
            piece *= 0.5
        else:
            time, piece, here = end, 2.0 * piece, there
    return best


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
        if _chord_distance(nodes[index], nodes[index + 1]) - gap < best:
            turned = velocity * heading(spin * index * span)
            best = _closest_approach(nodes[index], turned, spin, drifts[index], span, best)

    moved = arc(velocity, spin, dt) + push * dt + pulled
    following[0], following[1] = state[0] + moved.real, state[1] + moved.imag
    following[2] = wrap_angle(state[2] + spin * dt)
    following[3], following[4] = state[3] + other.real * dt, state[4] + other.imag * dt
    following[5] = state[5]
    return best


@stored
@dataclass(frozen=True, kw_only=True)
class TwoCar(System):
    """State (p₁, θ₁, p₂, θ₂). The disturbance is a planar velocity of car 1, in m/s."""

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
        return np.array(
            [*geometry, self.dt, self.action_limit, self.safe_distance, self.other_speed]
        )

    def margin(self, states: Floats) -> Floats:
        offsets = states[..., :2] - states[..., 3:5]
        return np.asarray(np.hypot(offsets[..., 0], offsets[..., 1]) - self.safe_distance)

    def sample_starts(self, rng: np.random.Generator, count: int) -> Floats:
        """Car 2 at the origin; car 1 ahead of it, 1.5 to 7.5 m beyond the safe distance."""
        course, own = rng.uniform(-np.pi, np.pi, (2, count))
        bearing = course + rng.uniform(-0.3, 0.3, count)
        distance = self.safe_distance + rng.uniform(1.5, 7.5, count)
        zero = np.zeros(count)
        position = (distance * np.cos(bearing), distance * np.sin(bearing))
        return np.stack([*position, own, zero, zero, course], axis=1)

    def sample_disturbances(self, rng: np.random.Generator, count: int) -> Floats:
        area, turn = rng.random((2, count))
        pushes = self.disturbance_bound * np.sqrt(area) * np.exp(2j * np.pi * turn)
        return np.stack([pushes.real, pushes.imag], axis=1)

    def inputs_for(self, states: Floats, velocities: Array, spins: Floats | float) -> Floats:
        """Inputs for complex world velocities and rates of turn, scaled down to fit the box."""
        body = velocities * np.exp(-1j * states[:, 2])
        inputs = np.array(wheel_inputs(self.parameters, body, spins)).T
        excess = np.abs(inputs).max(axis=1, keepdims=True) / self.action_limit
        return np.asarray(inputs / np.maximum(excess, 1.0))
