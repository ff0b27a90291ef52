"""The environments of a system that is given by its formula alone."""

from typing import Any, cast

import numpy as np

from latent_envs import registry
from latent_envs.arrays import Array, Bools, Floats
from latent_envs.envs.base import Disturbance, LatentEnv, display_options
from latent_envs.envs.batched import LatentVectorEnv
from latent_envs.envs.canvas import BLUE, SAFE, UNSAFE, Canvas
from latent_envs.systems.base import RegulatedSystem
from latent_envs.systems.dynamics import Dynamics


class FormulaEnv(LatentEnv):
    """Hold the system at the origin. ``system`` names a registered class; ``constants`` are its."""

    def __init__(
        self,
        system: str,
        *,
        disturbance: Disturbance = "none",
        render_mode: str | None = None,
        **constants: Any,
    ) -> None:
        shown = display_options(constants)
        made = registry.CLASSES[system].from_constants(**constants)
        self._equations = Dynamics(made).require_equations(f"the environment {made.env_id}")
        super().__init__(made, 0.0, disturbance, render_mode, **shown)

    def transitions(
        self, parameters: Floats, states: Floats, actions: Array, pushes: Floats
    ) -> tuple[Floats, Floats, Floats, Bools]:
        """The next states, rewards, margins and terminations, for one row or many."""
        system, limit = self._equations, self._equations.action_limit
        with np.errstate(all="ignore"):
            after = system.step(states, np.clip(actions.astype(np.float64), -limit, limit), pushes)
            margins = np.min(system.path_margins(list(states.T), list(after.T)), axis=0)
            rewards = 1.0 / (1.0 + np.square(after).sum(axis=-1))
        finite = np.isfinite(after).all(axis=-1) & np.isfinite(actions).all(axis=-1)
        return after, rewards, np.where(finite, margins, np.nan), np.zeros_like(finite)

    def transition(
        self, parameters: Floats, state: Floats, action: Array, push: Floats, following: Floats
    ) -> tuple[float, float, bool]:
        following[:], reward, margin, _ = self.transitions(parameters, state, action, push)
        return float(reward), float(margin), False

    def draw(self, canvas: Canvas, state: Floats) -> None:
        draw_coordinates(canvas, self._equations, state)


def draw_coordinates(canvas: Canvas, system: RegulatedSystem, state: Floats) -> None:
    """Each coordinate as a dot on a line, whose light part is safe."""
    canvas.begin(0j, 3.0, UNSAFE)
    columns = zip(state, *system.safe_bounds, system.operating_point[0], strict=True)
    for row, (value, low, high, rest) in enumerate(columns):
        level, half = 1j * (0.8 - 1.8 * (row + 0.5) / len(state)), 0.8j / len(state)
        reaches = [abs(end - rest) for end in (low, high) if np.isfinite(end)]
        scale = max(reaches or [abs(value - rest), 1.0])
        left, right = np.clip([(low - rest) / scale, (high - rest) / scale], -1.5, 1.5)
        canvas.box(level + left - half, level + right + half, SAFE)
        canvas.disc(level + (value - rest) / scale, 0.04, BLUE)


class FormulaVectorEnv(LatentVectorEnv):
    """``gym.make_vec`` of such a system."""

    def __init__(self, num_envs: int = 1, *, system: str, **arguments: Any) -> None:
        self.env_id = registry.CLASSES[system].env_id
        super().__init__(num_envs, **arguments)
        self.transitions = cast(FormulaEnv, self.prototype).transitions
