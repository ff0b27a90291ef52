"""The two cars' attacks, their worst disturbance, and the wrappers that make them learnable."""

from functools import partial
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from latent_envs.agents.toolkit import Attack, Toolkit
from latent_envs.arrays import Array, Floats
from latent_envs.suite.two_car import scaling, vector_scaling
from latent_envs.suite.two_car.system import TwoCar


class TwoCarToolkit(Toolkit):
    system: TwoCar

    latent_extra = staticmethod(scaling.goal_features)

    def attacks(self) -> dict[str, Attack]:
        known = (spinning, tunnelling, chasing, pressing)
        return {attack.__name__: partial(attack, self.system) for attack in known}

    def push_matrix(self) -> Floats:
        """Towards the other car."""
        positions = np.eye(self.system.state_size)
        return positions[3:5] - positions[:2]

    def task_observation(self, env: Any) -> Any:
        return (vector_scaling if isinstance(env, VectorEnv) else scaling).PlanarObservation(env)

    def task_action(self, env: Any) -> Any:
        return (vector_scaling if isinstance(env, VectorEnv) else scaling).PlanarVelocity(env)

    def task_features(self, states: Floats) -> Floats:
        return scaling.planar_features(states)

    def task_inputs(self, states: Floats, actions: Array) -> Array:
        return scaling.Steering(self.system, [], scaling.MAX_SPEED)(states, actions.astype(float))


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
