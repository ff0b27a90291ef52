"""``LatentQuadrotor-v0``."""

from typing import Any

import numpy as np

from latent_envs.arrays import Floats, as_number, require_choice
from latent_envs.envs import pixels
from latent_envs.envs.canvas import BLUE, GREEN, INK, SAFE, UNSAFE, WEDGE, Canvas
from latent_envs.envs.traced import TracedEnv, TracedVectorEnv
from latent_envs.suite.quadrotor.system import quadrotor

_BODY = ("mass", "inertia", "arm", "gravity", "max_thrust")
_OTHERS = ("dt", "disturbance_bound", "disturbance", "render_mode")
_SENSORS = ("sensor_error", "sensor_noise", "delay", "observation")


class LatentQuadrotorEnv(TracedEnv):
    """Hover in the middle of the room. Safe means \\|x\\| ≤ 2, 0 ≤ z ≤ 2 and \\|θ\\| ≤ 0.5.

    ``arguments`` are those of ``TracedEnv``, and ``mass``, ``inertia``, ``arm``, ``gravity`` and
    ``max_thrust``. A model that builds its environment again passes its own ``system``.
    """

    default_model = "quadrotor"

    def __init__(self, *, system: Any = None, **arguments: Any) -> None:
        for name in arguments:
            require_choice(name, _BODY + _OTHERS + _SENSORS, "an argument of LatentQuadrotor-v0")
        body = {name: as_number(arguments.pop(name), name) for name in _BODY if name in arguments}
        system = quadrotor(**body) if body or system is None else system
        super().__init__(system, **arguments)

    def scene(self, states: Floats) -> list[pixels.Stroke]:
        """The room from the side, with a mast on the body.

        Args:
            states: One state for each picture, ``(rows, n)``.
        """
        (low, high), goal = self._traced.safe_bounds, complex(*self.goal_state[:2])
        unit, across = 0.9 / high[0], np.exp(1j * states[:, 2])
        body = pixels.in_view(unit * (states[:, 0] + 1j * states[:, 1] - goal))
        xs, zs = [low[0], high[0], high[0], low[0]], [low[1], low[1], high[1], high[1]]
        corners = unit * (np.array(xs) + 1j * np.array(zs) - goal)
        walls = zip(corners, np.roll(corners, 1), strict=True)
        return [
            *(pixels.Stroke(*wall, 0.025, pixels.HAZARD) for wall in walls),
            pixels.disc(0j, 0.05, pixels.GOAL),
            pixels.Stroke(body, body + 0.14j * across, 0.025, pixels.BLACK),
            pixels.Stroke(body - 0.22 * across, body + 0.22 * across, 0.035, pixels.BODY),
        ]

    def draw(self, canvas: Canvas, state: Floats) -> None:
        (low, high), goal = self._traced.safe_bounds, complex(*self.goal_state[:2])
        centre, across = complex(state[0], state[1]), np.exp(1j * state[2])
        canvas.begin(goal, 2.9 * max(high[0] - 0.4, abs(centre - goal)), UNSAFE)
        canvas.box(complex(*low[:2]), complex(*high[:2]), SAFE)
        fan = 0.45j * np.exp(1j * np.linspace(low[2], high[2], 24))
        canvas.polygon([centre, *(centre + fan)], WEDGE)
        canvas.disc(goal, 0.03, GREEN)
        canvas.line(centre, centre + 0.4j * across, BLUE)
        canvas.line(centre - 0.2 * across, centre + 0.2 * across, INK, 5)
        for rotor in (centre + (side + 0.06j) * across for side in (-0.2, 0.2)):
            canvas.line(rotor - 0.06j * across, rotor, INK, 3)
            canvas.line(rotor - 0.09 * across, rotor + 0.09 * across, BLUE, 3)


class LatentQuadrotorVectorEnv(TracedVectorEnv):
    """``gym.make_vec("LatentQuadrotor-v0", num_envs)``."""

    env_id = "LatentQuadrotor-v0"
