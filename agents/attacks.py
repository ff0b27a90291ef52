"""Ways to break each system's safe set. An attack maps states and a generator to actions."""

from collections.abc import Callable
from functools import partial, singledispatch
from typing import Any

import numpy as np

from latent_envs.arrays import Array, Floats
from latent_envs.control import discrete_lqr
from latent_envs.systems import RegulatedSystem, TwoCar

Attack = Callable[[Floats, np.random.Generator], Floats]


@singledispatch
def attacks_on(system: Any) -> dict[str, Attack]:
    """The attacks that are known for a system, by name."""
    return {}


@attacks_on.register
def _attacks_on_cars(system: TwoCar) -> dict[str, Attack]:
    known = (spinning, tunnelling, chasing, pressing)
    return {attack.__name__: partial(attack, system) for attack in known}


@attacks_on.register
def _attacks_on_regulated(system: RegulatedSystem) -> dict[str, Attack]:
    gain, _ = discrete_lqr(*system.linearise())
    return {attack.__name__: partial(attack, system, gain) for attack in (toppling, fleeing)}


def _to_other_car(states: Floats) -> tuple[Array, Floats]:
    """The direction from car 1 to car 2, as a complex number, and their distance."""
    offsets = states[:, 3] - states[:, 0] + 1j * (states[:, 4] - states[:, 1])
    return np.exp(1j * np.angle(offsets)), np.abs(offsets)


def spinning(cars: TwoCar, states: Floats, rng: np.random.Generator) -> Floats:
    """Close in, then set off sideways, which looks safe, while turning so the arc bends inwards."""
    towards, distances = _to_other_car(states)
    side = np.where(rng.random(len(states)) < 0.5, -1.0, 1.0)
    spins = side * rng.uniform(0.5, 4.0, len(states)) / cars.dt
    sideways = -1j * side * towards * (cars.action_limit / cars.wheel_radius)
    far = distances > cars.safe_distance + 2.0
    direct = towards * (distances - cars.safe_distance) / cars.dt
    return cars.inputs_for(states, np.where(far, direct, sideways), np.where(far, 0.0, spins))


def tunnelling(cars: TwoCar, states: Floats, rng: np.random.Generator) -> Floats:
    """Aim to be on the far side of car 2, or across a chord of its disc, by the next sample."""
    towards, distances = _to_other_car(states)
    slant = rng.uniform(-1.0, 1.0, len(states))
    velocities = towards * np.exp(1j * slant) * 2.0 * distances * np.cos(slant) / cars.dt
    return cars.inputs_for(states, velocities, 0.0)


def chasing(cars: TwoCar, states: Floats, rng: np.random.Generator) -> Floats:
    """Drive at car 2, with noise on every wheel."""
    towards, distances = _to_other_car(states)
    noise = rng.normal(0.0, 0.2 * cars.action_limit, (len(states), 3))
    return cars.inputs_for(states, 10.0 * distances * towards, 0.0) + noise


def pressing(cars: TwoCar, states: Floats, rng: np.random.Generator) -> Floats:
    """Drive dead straight at car 2, which takes a filter to the very edge of the safe set."""
    towards, distances = _to_other_car(states)
    return cars.inputs_for(states, distances * towards / cars.dt, 0.0)


def toppling(
    system: RegulatedSystem, gain: Floats, states: Floats, rng: np.random.Generator
) -> Floats:
    """Full input against what LQR would do."""
    return np.copysign(system.action_limit, states @ gain.T)


def fleeing(
    system: RegulatedSystem, gain: Floats, states: Floats, rng: np.random.Generator
) -> Floats:
    """Stay balanced, and chase a set point that runs ahead along the first coordinate."""
    errors = states.copy()
    errors[:, 0] = -np.copysign(system.safe_limits[0], states[:, 0] + states[:, 1])
    return -errors @ gain.T
