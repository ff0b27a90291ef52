"""The two cars at a scale that a policy can learn.

Wheel inputs of 5 mean 333 m/s and 1,250 rad/s, so exploration noise on them throws car 1 far from
any reward. These wrappers change what the policy sends and sees, and leave the plant alone.
"""

import math
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils import RecordConstructorArgs

from latent_envs.arrays import Array, Floats, as_number, as_vector
from latent_envs.compiled import compiled
from latent_envs.envs import LatentEnv
from latent_envs.envs.vector_info import Info
from latent_envs.errors import InvalidInputError, ResetNeededError, WrapperOrderError
from latent_envs.suite.two_car.system import TwoCar
from latent_envs.tasks.layers import changes_actions, is_filter, layers
from latent_envs.tasks.true_state import measured_state
from latent_envs.wrappers.base import Step

MAX_SPEED = 10.0
FEATURES = 9
GOAL_FEATURES = 4


def cars_of(core: Any, wrapper: Any) -> TwoCar:
    """The constants of an unwrapped environment, which must be the two cars."""
    if not (isinstance(core, LatentEnv) and isinstance(core.system, TwoCar)):
        raise InvalidInputError(
            f"this {type(wrapper).__name__} wraps LatentTwoCar-v0, got {type(core).__name__}"
        )
    return core.system


class Steering:
    """Turns world-frame velocities, in units of ``max_speed``, into wheel inputs without spin."""

    def __init__(self, cars: TwoCar, inner: list[Any], max_speed: float) -> None:
        for layer in inner:
            if changes_actions(layer) and not is_filter(layer):
                raise WrapperOrderError(
                    f"PlanarVelocity sends wheel inputs, which {type(layer).__name__} would "
                    "change. Put that wrapper outside this one."
                )
        self._cars = cars
        self._max_speed = as_number(max_speed, "max_speed", above=0.0)
        self.space = Box(-1.0, 1.0, (2,), np.float32)

    def __call__(self, states: Floats, actions: Floats) -> Array:
        shares = np.minimum(np.maximum(actions, -1.0), 1.0).view(np.complex128)[:, 0]
        return self._cars.inputs_for(states, self._max_speed * shares, 0.0).astype(np.float32)


@compiled
def planar_features(states: Floats) -> Floats:
    """For each row: p₁, p₁/(1 + ‖p₁‖), p₁ − p₂, ‖p₁ − p₂‖, cos θ₂ and sin θ₂.

    The second pair magnifies the last metre to the goal, where most of the reward is.
    """
    features = np.empty((len(states), FEATURES))
    for row in range(len(states)):
        x, y, _, other_x, other_y, course = states[row]
        near = 1.0 / (1.0 + math.hypot(x, y))
        features[row, :GOAL_FEATURES] = x, y, near * x, near * y
        features[row, 4:7] = x - other_x, y - other_y, math.hypot(x - other_x, y - other_y)
        features[row, 7:] = math.cos(course), math.sin(course)
    return features


def goal_features(state: Floats) -> Floats:
    """Where the goal is, which the two cars' latent state hides."""
    return planar_features(state[None])[0, :GOAL_FEATURES]


def feature_space() -> Box:
    return Box(-np.inf, np.inf, (FEATURES,), np.float64)


class PlanarVelocity(gymnasium.ActionWrapper[Any, Any, Any], RecordConstructorArgs):
    """The action is car 1's velocity in the world frame, each part in units of ``max_speed``.

    It goes outside a filter, which then corrects the wheel inputs.

    Args:
        env: The two cars' environment, with any filter already on it.
        max_speed: The speed in m/s for which an action of 1 asks on each axis.

    Examples:
        >>> import gymnasium
        >>> from latent_envs.wrappers import PlanarVelocity
        >>> PlanarVelocity(gymnasium.make("LatentTwoCar-v0")).action_space
        Box(-1.0, 1.0, (2,), float32)
    """

    def __init__(self, env: gymnasium.Env[Any, Any], max_speed: float = MAX_SPEED) -> None:
        RecordConstructorArgs.__init__(self, max_speed=max_speed)
        cars = cars_of(getattr(env, "unwrapped", env), self)
        gymnasium.ActionWrapper.__init__(self, env)
        self._steering = Steering(cars, layers(env), max_speed)
        self.action_space = self._steering.space
        self._states: Floats | None = None

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._states = np.array([measured_state(info)])
        return observation, info

    def action(self, action: Any) -> Any:
        if self._states is None:
            raise ResetNeededError("call reset() on PlanarVelocity before step()")
        return self._steering(self._states, as_vector(action, 2, "the action")[None])[0]

    def step(self, action: Any) -> Step:
        result = self.env.step(self.action(action))
        self._states = np.array([measured_state(result[4])])
        return result


class PlanarObservation(gymnasium.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """The policy sees ``planar_features``. Car 1's heading is left out: see ``PlanarVelocity``.

    Args:
        env: The two cars' environment, with any filter already on it.
    """

    def __init__(self, env: gymnasium.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        cars_of(getattr(env, "unwrapped", env), self)
        gymnasium.Wrapper.__init__(self, env)
        self.observation_space = feature_space()

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        _, info = self.env.reset(seed=seed, options=options)
        return planar_features(measured_state(info)[None])[0], info

    def step(self, action: Any) -> Step:
        _, reward, terminated, truncated, info = self.env.step(action)
        return planar_features(measured_state(info)[None])[0], reward, terminated, truncated, info
