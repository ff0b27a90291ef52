"""The two cars again, from their equations in matrix form and without the library's kernels.

The two-car benchmarks and the tests judge the environment and the filter against this.
"""

import math

import numba
import numpy as np

kernel = numba.njit(cache=True)


def wheel_map(cars):
    """B⁻ᵀ, which takes wheel inputs to car 1's own velocity and rate of turn."""
    cos, sin = math.cos(math.pi / 6), math.sin(math.pi / 6)
    geometry = np.array([[0.0, cos, -cos], [-1.0, sin, sin], [cars.body_radius] * 3])
    return np.ascontiguousarray(np.linalg.inv(cars.wheel_radius * geometry.T))


@kernel
def _integrate(state, motion, speed, push, pull, dt, substeps):
    other = speed * np.exp(1j * state[5])
    offset = complex(state[0] - state[3], state[1] - state[4])
    step, least = dt / substeps, abs(offset)
    own = complex(motion[0], motion[1]) * np.exp(1j * state[2])
    half_turn = np.exp(0.5j * motion[2] * step)

    def rate(point, velocity):
        size = math.sqrt(point.real**2 + point.imag**2)
        return velocity - other + push - point * (pull / max(size, 1e-12))

    for _ in range(substeps):
        first = rate(offset, own)
        own *= half_turn
        second = rate(offset + step / 2 * first, own)
        third = rate(offset + step / 2 * second, own)
        own *= half_turn
        offset += step / 6 * (first + 2 * (second + third) + rate(offset + step * third, own))
        least = min(least, math.sqrt(offset.real**2 + offset.imag**2))
    car_2 = complex(state[3], state[4]) + other * dt
    car_1, angle = car_2 + offset, state[2] + motion[2] * dt
    return np.array([car_1.real, car_1.imag, angle, car_2.real, car_2.imag, state[5]]), least


def integrate(cars, states, actions, *, push=0j, pull=None, substeps=400):
    """RK4 over one held action a row: the next states, and the least distance at any substep.

    ``pull`` is the speed of the adversary, which aims anew at every stage; by default the bound.
    """
    pull = cars.disturbance_bound if pull is None else pull
    motions = np.asarray(actions, float) @ wheel_map(cars).T
    steps = [
        _integrate(state, motion, cars.other_speed, complex(push), float(pull), cars.dt, substeps)
        for state, motion in zip(np.array(states, float), motions, strict=True)
    ]
    following, least = zip(*steps, strict=True)
    return np.array(following), np.array(least)


def scene(cars, state, alpha=2.0):
    """What ``spare_speed`` needs to know of a state."""
    offset = complex(*(state[:2] - state[3:5]))
    barrier = abs(offset) - cars.safe_distance - cars.disturbance_bound / alpha
    other = cars.other_speed * np.exp(1j * state[5])
    return wheel_map(cars), offset, np.exp(1j * state[2]), other, alpha * barrier, cars.dt


@kernel
def spare_speed(scene, action, instants, floor=-np.inf):
    """The least of (φ(τ) − φ(0))/τ + α·φ(0) on a grid and as τ → 0; it stops below ``floor``."""
    wheels, offset, facing, other, allowed, dt = scene
    velocity, spin = 0j, 0.0
    for index in range(3):
        velocity += complex(wheels[0, index], wheels[1, index]) * facing * action[index]
        spin += wheels[2, index] * action[index]
    distance, step = abs(offset), dt / instants
    least = ((velocity - other) * offset.conjugate()).real / distance + allowed
    if least < floor:
        return least
    # After each whole turn car 1 is back where it began, in a dip too narrow for the grid.
    for turns in range(1, int(abs(spin) * dt / math.tau) + 1):
        time = turns * math.tau / abs(spin)
        least = min(least, (abs(offset - other * time) - distance) / time + allowed)
    # Successive chords of a circle have one length, and each is turned by the same angle.
    turn = np.exp(1j * spin * step)
    chord = velocity * step * np.sinc(spin * step / math.tau) * np.exp(0.5j * spin * step)
    for index in range(1, instants + 1):
        offset += chord - other * step
        chord *= turn
        gained = math.sqrt(offset.real**2 + offset.imag**2) - distance
        least = min(least, gained / (index * step) + allowed)
        if least < floor:
            break
    return least


def states_at(rng, distances):
    """Car 2 at the origin and car 1 at these distances, with every angle uniform."""
    bearing, own, other = rng.uniform(-np.pi, np.pi, (3, len(distances)))
    zero = np.zeros(len(distances))
    columns = (distances * np.cos(bearing), distances * np.sin(bearing), own, zero, zero, other)
    return np.stack(columns, axis=1)
