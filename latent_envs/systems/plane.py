"""Kernels for motion in a plane, whose vectors are written as complex numbers."""

import math

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.compiled import compiled

_DISTANCE_TOLERANCE = 1e-12


def sample_disc(rng: np.random.Generator, count: int, radius: float) -> Floats:
    """Points ``(count, 2)`` uniform in a disc around the origin."""
    area, turn = rng.random((2, count))
    points = radius * np.sqrt(area) * np.exp(2j * np.pi * turn)
    return np.stack([points.real, points.imag], axis=1)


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
    """∫₀ᵗ v·e^(iωs) ds: how far a held action has carried a body, stable as ω → 0."""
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
def chord_distance(start: complex, end: complex) -> float:
    """From the origin to a line segment."""
    chord = end - start
    share = -dot(start, chord) / dot(chord, chord)
    return length(start + min(share, 1.0) * chord) if share > 0.0 else length(start)


@compiled
def closest_approach(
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
        chord = chord_distance(here, there)
        best = min(best, chord + gap)
        if gap > _DISTANCE_TOLERANCE and chord - gap < best - _DISTANCE_TOLERANCE:
            piece *= 0.5
        else:
            time, piece, here = end, 2.0 * piece, there
    return best
