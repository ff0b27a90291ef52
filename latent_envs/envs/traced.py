"""The environments of ``System.from_equations``."""

from typing import Any

from latent_envs.arrays import Floats
from latent_envs.envs.base import Disturbance, LatentEnv, display_options
from latent_envs.envs.batched import LatentVectorEnv
from latent_envs.envs.canvas import Canvas
from latent_envs.envs.formula import draw_coordinates
from latent_envs.errors import InvalidInputError
from latent_envs.systems.integrator import transition, transitions
from latent_envs.systems.traced import TracedSystem


class TracedEnv(LatentEnv):
    """Hold ``system`` at its operating point. ``constants`` change its dt, bound or sensing."""

    transition = staticmethod(transition)

    def __init__(
        self,
        system: TracedSystem | None = None,
        *,
        disturbance: Disturbance = "none",
        render_mode: str | None = None,
        **constants: Any,
    ) -> None:
        if not isinstance(system, TracedSystem):
            raise InvalidInputError(f"system= must come from System.from_equations, got {system!r}")
        shown = display_options(constants)
        self._traced = system.with_constants(**constants)
        super().__init__(self._traced, 0.0, disturbance, render_mode, **shown)

    @property
    def goal_state(self) -> Floats:
        """The state of rest that the reward asks for."""
        return self._traced.operating_point[0]

    def draw(self, canvas: Canvas, state: Floats) -> None:
        draw_coordinates(canvas, self._traced, state)


class TracedVectorEnv(LatentVectorEnv):
    """``system.make_vec(num_envs)``."""

    env_id = TracedSystem.env_id
    transitions = staticmethod(transitions)
