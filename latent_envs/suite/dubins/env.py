"""``LatentDubins-v0``."""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from latent_envs.arrays import Array, Bools, Floats
from latent_envs.compiled import compiled
from latent_envs.envs import pixels
from latent_envs.envs.base import Disturbance, LatentEnv, display_options
from latent_envs.envs.batched import LatentVectorEnv
from latent_envs.envs.canvas import BLUE, SAFE, UNSAFE, Canvas
from latent_envs.suite.dubins.system import (
    DT,
    MAX_TURN_RATE,
    OBSTACLE_RADIUS,
    SPEED,
    START_REACH,
    Dubins,
)
from latent_envs.systems.plane import arc, closest_approach, heading, length, wrap_angle

_ARROW = np.array([1.0, -0.7 + 0.6j, -0.3, -0.7 - 0.6j])


@compiled
def transition(
    parameters: Floats, state: Floats, action: Array, push: Floats, following: Floats
) -> tuple[float, float, bool]:
    dt, limit = parameters[DT], parameters[MAX_TURN_RATE]
    if not math.isfinite(action[0]):
        return 0.0, math.nan, False
    spin = min(max(np.float64(action[0]), -limit), limit) + push[0]
    start, velocity = complex(state[0], state[1]), parameters[SPEED] * heading(state[2])
    end = start + arc(velocity, spin, dt)
    following[0], following[1], following[2] = end.real, end.imag, wrap_angle(state[2] + spin * dt)
    if not math.isfinite(following.sum()):
        return 0.0, math.nan, False
    # After one full turn the path repeats itself.
    span = min(dt, 2.0 * math.pi / abs(spin))
    distance = closest_approach(start, velocity, spin, 0j, span, length(start))
    return 1.0 / (1.0 + length(end)), distance - parameters[OBSTACLE_RADIUS], False


@compiled
def transitions(
    parameters: Floats, states: Floats, actions: Array, pushes: Floats
) -> tuple[Floats, Floats, Floats, Bools]:
    """``transition`` for each row."""
    following, terminated = np.empty_like(states), np.empty(len(states), np.bool_)
    rewards, margins = np.empty(len(states)), np.empty(len(states))
    for row in range(len(states)):
        rewards[row], margins[row], terminated[row] = transition(
            parameters, states[row], actions[row], pushes[row], following[row]
        )
    return following, rewards, margins, terminated


class LatentDubinsEnv(LatentEnv):
    """Stay near the origin. Safe means at least 0.5 m from it at every instant.

    ``constants`` are the fields of ``Dubins``.

    Args:
        disturbance: ``"none"``, ``"random"`` within the bound, or a function
            ``disturbance(state, rng)``, whose value is held for the step.
        render_mode: ``None``, ``"rgb_array"`` or ``"human"``.
        **constants: Values of the system's constants, by name.
    """

    transition = staticmethod(transition)

    def __init__(
        self,
        *,
        disturbance: Disturbance = "none",
        render_mode: str | None = None,
        **constants: Any,
    ) -> None:
        shown = display_options(constants)
        self._car = Dubins.from_constants(**constants)
        high = np.array([np.inf, np.inf, np.pi])
        space = Box(-high, high, dtype=np.float64)
        super().__init__(self._car, 0.0, disturbance, render_mode, space=space, **shown)

    def normalise(self, state: Floats) -> Floats:
        state[2] = wrap_angle(state[2])
        return state

    def scene(self, states: Floats) -> list[pixels.Stroke]:
        """From above, out to 4 radii of the obstacle.

        Args:
            states: One state for each picture, ``(rows, n)``.
        """
        car = (states[:, 0] + 1j * states[:, 1]) / (4.0 * self._car.obstacle_radius)
        return [pixels.disc(0j, 0.25, pixels.HAZARD), *pixels.vehicle(car, states[:, 2], 0.09)]

    def draw(self, canvas: Canvas, state: Floats) -> None:
        radius, car = self._car.obstacle_radius, complex(*state[:2])
        width = 3.0 * max(1.5 * START_REACH * radius, abs(car))
        canvas.begin(0j, width, SAFE)
        canvas.disc(0j, radius, UNSAFE)
        canvas.polygon(car + width / 40.0 * _ARROW * np.exp(1j * state[2]), BLUE)


class LatentDubinsVectorEnv(LatentVectorEnv):
    """``gym.make_vec("LatentDubins-v0", num_envs)``."""

    env_id = Dubins.env_id
    transitions = staticmethod(transitions)
