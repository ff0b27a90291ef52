"""What agents and the benchmark know about a system, beyond its equations."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from latent_envs import registry
from latent_envs.arrays import Array, Floats
from latent_envs.control import discrete_lqr
from latent_envs.errors import InvalidInputError
from latent_envs.systems.base import RegulatedSystem, System
from latent_envs.systems.dynamics import Dynamics
from latent_envs.wrappers.view import Extra

# Maps states and a generator to actions.
Attack = Callable[[Floats, np.random.Generator], Floats]


class Toolkit:
    """The defaults serve any system with equations. ``registry.TOOLKITS`` holds the others."""

    # Appended to a latent observation that hides the goal.
    latent_extra: Extra | None = None

    def __init__(self, system: System | None) -> None:
        self.system, self._dynamics = system, Dynamics[None](system)

    def attacks(self) -> dict[str, Attack]:
        """Ways to break the safe set, by name."""
        if (system := self._dynamics.equations) is None:
            return {}
        gain, _ = regulator(system)
        can_flee = system.state_size > 1 and np.isfinite(system.safe_bounds)[:, 0].all()
        known = [toppling, *[fleeing] * int(can_flee)]
        return {attack.__name__: partial(attack, system, gain) for attack in known}

    def push_matrix(self) -> Floats:
        """Maps a state to the worst disturbance's direction: DᵀPA·x raises LQR's cost fastest."""
        system = self._dynamics.require_equations("a worst disturbance")
        if not system.disturbance_size:
            raise InvalidInputError("this system has no disturbance")
        rest = system.operating_point
        effects = np.array([system.step(*rest, unit) for unit in np.eye(system.disturbance_size)])
        return np.asarray((effects - rest[0]) @ regulator(system)[1] @ system.linearise()[0])

    def worst_push(self, size: float) -> Callable[[Floats, np.random.Generator], Floats]:
        """A disturbance callable whose value always has this norm."""
        aim, system = self.push_matrix(), self._dynamics.equations
        rest = 0.0 if system is None else system.operating_point[0]

        def push(state: Floats, rng: np.random.Generator) -> Floats:
            direction = aim @ (state - rest)
            length = np.sqrt(direction @ direction)
            return size * (direction / length if length > 0.0 else np.eye(len(direction))[0])

        return push

    def task_observation(self, env: Any) -> Any:
        """The environment with an observation that is easier to learn from. Agents rely on it."""
        return env

    def task_action(self, env: Any) -> Any:
        """The same for the action."""
        return env

    def task_features(self, states: Floats) -> Floats:
        """What ``task_observation`` shows for rows of states."""
        return states

    def task_inputs(self, states: Floats, actions: Array) -> Array:
        """What ``task_action`` sends for rows of actions."""
        return actions


def toolkit_of(system: Any) -> Toolkit:
    """``system`` is an environment's attribute of that name, which may be anything."""
    if not isinstance(system, System):
        return Toolkit(None)
    return cast(Toolkit, registry.TOOLKITS.get(system.env_id, Toolkit)(system))


def regulator(system: RegulatedSystem) -> tuple[Floats, Floats]:
    """LQR's gain and cost matrix, with Q = I and R = I on the coordinates that safety needs."""
    (drift, inputs), kept = system.linearise(), np.eye(system.state_size)[system.watched]
    gain, cost = discrete_lqr(kept @ drift @ kept.T, kept @ inputs)
    return gain @ kept, kept.T @ cost @ kept


def toppling(
    system: RegulatedSystem, gain: Floats, states: Floats, rng: np.random.Generator
) -> Floats:
    """Full input against what LQR would do."""
    low, high = system.action_bounds
    return np.where(np.signbit((states - system.operating_point[0]) @ gain.T), low, high)


def fleeing(
    system: RegulatedSystem, gain: Floats, states: Floats, rng: np.random.Generator
) -> Floats:
    """Stay balanced, and chase a set point that runs ahead along the first coordinate."""
    (rest, action), (low, high) = system.operating_point, system.safe_bounds
    errors = states - rest
    errors[:, 0] = rest[0] - np.where(np.signbit(errors[:, 0] + errors[:, 1]), low[0], high[0])
    return action - errors @ gain.T
