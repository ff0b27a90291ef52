"""Disturbances of a chosen size, aimed where they hurt each system."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.control import discrete_lqr
from latent_envs.errors import InvalidInputError
from latent_envs.systems import RegulatedSystem, TwoCar


def worst_push(system: Any, size: float) -> Callable[[Floats, np.random.Generator], Floats]:
    """A disturbance callable whose value always has this norm."""
    aim = _aim(system)

    def push(state: Floats, rng: np.random.Generator) -> Floats:
        direction = aim @ state
        length = np.sqrt(direction @ direction)
        return size * (direction / length if length > 0.0 else np.eye(len(direction))[0])

    return push


@singledispatch
def _aim(system: Any) -> Floats:
    """The matrix that maps a state to the direction of the push."""
    raise InvalidInputError(f"no worst disturbance is known for {type(system).__name__}")


@_aim.register
def _towards_the_other_car(system: TwoCar) -> Floats:
    positions = np.eye(system.state_size)
    return positions[3:5] - positions[:2]


@_aim.register
def _against_lqr(system: RegulatedSystem) -> Floats:
    """DᵀPA·x, along which the push raises LQR's cost-to-go xᵀPx fastest."""
    drift, inputs = system.linearise()
    _, cost = discrete_lqr(drift, inputs)
    rest = np.zeros(system.state_size), np.zeros(system.action_size)
    effects = np.array([system.step(*rest, unit) for unit in np.eye(system.disturbance_size)])
    return np.asarray(effects @ cost @ drift)
