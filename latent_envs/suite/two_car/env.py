"""``LatentTwoCar-v0``."""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from latent_envs.arrays import Array, Bools, Floats
from latent_envs.compiled import compiled
from latent_envs.envs import pixels
from latent_envs.envs.base import Disturbance, LatentEnv, display_options
from latent_envs.envs.batched import LatentVectorEnv
from latent_envs.envs.canvas import BLUE, GREEN, INK, RED, SAFE, UNSAFE, Canvas
from latent_envs.suite.two_car.system import SAFE_DISTANCE, TwoCar, advance
from latent_envs.systems.plane import wrap_angle


@compiled
def transition(
    parameters: Floats, state: Floats, action: Array, push: Floats, following: Floats
) -> tuple[float, float, bool]:
    if not math.isfinite(action[0] * 0.0 + action[1] * 0.0 + action[2] * 0.0):
        return 0.0, math.nan, False
    pull = parameters[-1]
    distance = advance(parameters, state, action, complex(push[0], push[1]), pull, following)
    if not math.isfinite(distance + following.sum()):
        return 0.0, math.nan, False
    reward = 1.0 / (1.0 + math.hypot(following[0], following[1]))
    return reward, distance - parameters[SAFE_DISTANCE], False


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


class LatentTwoCarEnv(LatentEnv):
    """Drive car 1 to the origin. Safe means at least 4.5 m from car 2 at every instant.

    ``constants`` are the fields of ``latent_envs.systems.TwoCar``.

    Args:
        disturbance: ``"adversarial"``, which pulls car 1 at car 2; ``"none"``; ``"random"`` within
            the bound; or a function ``disturbance(state, rng)``, whose value is held for the step.
        render_mode: ``None``, ``"rgb_array"`` or ``"human"``.
        **constants: Values of the system's constants, by name.
    """

    default_model = "two-car"
    disturbance_names = ("adversarial", "random", "none")
    transition = staticmethod(transition)

    def __init__(
        self,
        *,
        disturbance: Disturbance = "adversarial",
        render_mode: str | None = None,
        **constants: Any,
    ) -> None:
        shown = display_options(constants)
        self._cars = cars = TwoCar.from_constants(**constants)
        adversarial = isinstance(disturbance, str) and disturbance == "adversarial"
        pull, high = cars.disturbance_bound * adversarial, np.array([np.inf, np.inf, np.pi] * 2)
        space = Box(-high, high, dtype=np.float64)
        super().__init__(cars, pull, disturbance, render_mode, space=space, **shown)

    def normalise(self, state: Floats) -> Floats:
        state[2], state[5] = wrap_angle(state[2]), wrap_angle(state[5])
        return state

    def scene(self, states: Floats) -> list[pixels.Stroke]:
        """From above, around the goal.

        Args:
            states: One state for each picture, ``(rows, n)``.
        """
        radius = self._cars.safe_distance
        unit = 1.0 / (radius + 10.0)
        own, other = (unit * (states[:, at] + 1j * states[:, at + 1]) for at in (0, 3))
        return [
            pixels.disc(other, unit * radius, pixels.HAZARD),
            pixels.disc(0j, 0.05, pixels.GOAL),
            *pixels.vehicle(other, states[:, 5], 0.06, pixels.GREY),
            *pixels.vehicle(own, states[:, 2], 0.07),
        ]

    def draw(self, canvas: Canvas, state: Floats) -> None:
        radius = self._cars.safe_distance
        own, other = complex(*state[:2]), complex(*state[3:5])
        width = 3.0 * max(radius + 10.0, abs(own), abs(other) + radius)
        canvas.begin(0j, width, SAFE)
        canvas.disc(other, radius, UNSAFE)
        size = width / 70.0
        for arm in (size, 1j * size):
            canvas.line(-arm, arm, GREEN, 3)
        for centre, angle, colour in ((other, state[5], RED), (own, state[2], BLUE)):
            canvas.disc(centre, size, colour)
            canvas.line(centre, centre + 2.0 * size * np.exp(1j * angle), INK)


class LatentTwoCarVectorEnv(LatentVectorEnv):
    """``gym.make_vec("LatentTwoCar-v0", num_envs)``."""

    env_id = TwoCar.env_id
    transitions = staticmethod(transitions)
