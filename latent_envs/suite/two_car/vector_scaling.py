"""The batched forms of the wrappers in ``scaling``."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorActionWrapper
from gymnasium.vector.utils import batch_space

from latent_envs.envs.vector_info import VectorStep, as_actions
from latent_envs.errors import ModelMismatchError
from latent_envs.suite.two_car.scaling import (
    MAX_SPEED,
    Steering,
    cars_of,
    feature_space,
    planar_features,
)
from latent_envs.tasks.stack import stacks_of
from latent_envs.wrappers.vector.base import VectorFollower
from latent_envs.wrappers.vector.observation import StateObservation


class PlanarVelocity(VectorFollower, VectorActionWrapper):
    """Each action is car 1's velocity in the world frame, in units of ``max_speed``.

    Args:
        env: The two cars' environment, with any filter already on it.
        max_speed: The speed in m/s for which an action of 1 asks on each axis.
    """

    def __init__(self, env: Any, max_speed: float = MAX_SPEED) -> None:
        self._wrap(env)
        stacks = stacks_of(env)
        systems = {cars_of(core, self) for core, *_ in stacks}
        if len(systems) > 1:
            raise ModelMismatchError(
                "the sub-environments differ in their constants: give each its own PlanarVelocity"
            )
        inner = [layer for _, wrappers, *_ in stacks for layer in wrappers]
        self._steering = Steering(systems.pop(), inner, max_speed)
        self.single_action_space = self._steering.space
        self.action_space = batch_space(self._steering.space, self.num_envs)

    def actions(self, actions: Any) -> Any:
        velocities = as_actions(actions, (self.num_envs, 2)).astype(np.float64)
        return self._steering(self._ready_states(), velocities)

    def step(self, actions: Any) -> VectorStep:
        return self._advance(self.actions(actions))[0]


class PlanarObservation(StateObservation):
    """The policy sees ``planar_features``.

    Args:
        env: The two cars' environment, with any filter already on it.
    """

    def __init__(self, env: Any) -> None:
        self._wrap(env)
        for core, *_ in stacks_of(env):
            cars_of(core, self)
        self._show(planar_features, feature_space())
