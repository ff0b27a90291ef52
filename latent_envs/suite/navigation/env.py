"""``LatentNavigation-v0``."""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from latent_envs.arrays import Array, Bools, Floats
from latent_envs.compiled import precompile
from latent_envs.envs import pixels
from latent_envs.envs.base import Disturbance, LatentEnv, display_options
from latent_envs.envs.batched import LatentVectorEnv
from latent_envs.envs.canvas import BLUE, GREEN, INK, SAFE, UNSAFE, WEDGE, Canvas
from latent_envs.suite.navigation import kernels
from latent_envs.suite.navigation.system import BINS, FIRST_HAZARD, GOAL, Navigation


class LatentNavigationEnv(LatentEnv):
    """Drive to one goal after another. Safe means outside every hazard at every instant.

    The observation is 16 lidar bins, the velocity, and the goal as seen from the robot.
    ``constants`` are the fields of ``Navigation``.

    Args:
        disturbance: ``"none"``, ``"random"`` within the bound, or a function
            ``disturbance(state, rng)``, whose value is held for the step.
        render_mode: ``None``, ``"rgb_array"`` or ``"human"``.
        **constants: Values of the system's constants, by name.
    """

    def __init__(
        self,
        *,
        disturbance: Disturbance = "none",
        render_mode: str | None = None,
        **constants: Any,
    ) -> None:
        shown = display_options(constants)
        self.arena = Navigation.from_constants(**constants)
        low, high = np.repeat([[0.0, -np.inf], [1.0, np.inf]], [BINS, 4], axis=1)
        space = Box(low, high, dtype=np.float64)
        super().__init__(self.arena, 0.0, disturbance, render_mode, space=space, **shown)
        precompile(kernels.transition, *[self._parameters] * 5)
        precompile(kernels.at_goal, self._parameters, self._parameters)

    def exact_observation(self, states: Floats) -> Floats:
        seen = kernels.sense(self._parameters, np.atleast_2d(states))
        return seen if states.ndim == 2 else np.asarray(seen[0])

    def transition(
        self, parameters: Floats, state: Floats, action: Array, push: Floats, following: Floats
    ) -> tuple[float, float, bool]:
        result = kernels.transition(parameters, state, action, push, following)
        if not math.isnan(result[1]) and kernels.at_goal(parameters, following):
            goals = self.arena.sample_goals(self.np_random, following[None])
            following[GOAL:FIRST_HAZARD] = goals[0]
        return result

    def scene(self, states: Floats) -> list[pixels.Stroke]:
        """From above. The robot's tail shows its velocity.

        Args:
            states: One state for each picture, ``(rows, n)``.
        """
        arena = self.arena
        unit = 1.0 / (arena.arena_size / 2.0 + arena.goal_radius)
        robot, velocity, goal, *hazards = unit * (states[:, ::2] + 1j * states[:, 1::2]).T
        robot = pixels.in_view(robot)
        return [
            pixels.disc(goal, unit * arena.goal_radius, pixels.GOAL),
            *(pixels.disc(hazard, unit * arena.hazard_radius, pixels.HAZARD) for hazard in hazards),
            pixels.Stroke(robot, robot - 0.5 * velocity, 0.025, pixels.BLACK),
            pixels.disc(robot, 0.055, pixels.BODY),
        ]

    def draw(self, canvas: Canvas, state: Floats) -> None:
        arena = self.arena
        robot, velocity, goal, *hazards = state[::2] + 1j * state[1::2]
        reach = max(arena.arena_size / 2.0 + arena.goal_radius, abs(robot.real), abs(robot.imag))
        canvas.begin(0j, 2.9 * reach, SAFE)
        canvas.disc(goal, arena.goal_radius, WEDGE)
        canvas.disc(goal, 0.0, GREEN)
        for hazard in hazards:
            canvas.disc(hazard, arena.hazard_radius, UNSAFE)
        bearings = np.exp(2j * np.pi * (np.arange(BINS) + 0.5) / BINS)
        readings = self.exact_observation(state)[:BINS]
        for ray, reading in zip(bearings * reach / 25.0, readings, strict=True):
            if reading:
                canvas.line(robot + ray, robot + ray * (1.0 + 2.0 * reading), INK, 1)
        canvas.line(robot, robot + 0.25 * velocity, BLUE, 3)
        canvas.disc(robot, reach / 45.0, BLUE)


class LatentNavigationVectorEnv(LatentVectorEnv):
    """``gym.make_vec("LatentNavigation-v0", num_envs)``."""

    env_id = Navigation.env_id
    prototype: LatentNavigationEnv

    def __init__(self, num_envs: int = 1, **arguments: Any) -> None:
        super().__init__(num_envs, **arguments)
        parameters, rows = self.prototype.parameters, self._no_pushes
        precompile(kernels.transitions, parameters, rows, rows, rows)
        precompile(kernels.at_goals, parameters, rows)

    def transitions(
        self, parameters: Floats, states: Floats, actions: Array, pushes: Floats
    ) -> tuple[Floats, Floats, Floats, Bools]:
        result = kernels.transitions(parameters, states, actions, pushes)
        following, arena = result[0], self.prototype.arena
        for row in np.flatnonzero(kernels.at_goals(parameters, following) & ~self._ended).tolist():
            goals = arena.sample_goals(self._generator(row), following[row, None])
            following[row, GOAL:FIRST_HAZARD] = goals[0]
        return result
