"""``LatentCartpole-v0``."""

import math

import numpy as np

from latent_envs.arrays import Array, Bools, Floats, as_number
from latent_envs.compiled import compiled
from latent_envs.envs.base import Disturbance, LatentEnv
from latent_envs.envs.canvas import BLUE, GREEN, INK, SAFE, UNSAFE, WEDGE, Canvas
from latent_envs.systems.cartpole import MAX_FORCE, Cartpole, path_margin, runge_kutta


@compiled
def transition(
    parameters: Floats, state: Floats, action: Array, push: Floats, following: Floats
) -> tuple[float, float, bool]:
    limit, goal = parameters[MAX_FORCE], parameters[-1]
    force = min(max(np.float64(action[0]), -limit), limit) + push[0]
    x, speed, angle, spin = runge_kutta(parameters, state[0], state[1], state[2], state[3], force)
    if not math.isfinite(action[0] * 0.0 + x + speed + angle + spin):
        return 0.0, math.nan, False
    following[0], following[1], following[2], following[3] = x, speed, angle, spin
    reward = math.cos(angle) / (1.0 + (x - goal) ** 2)
    return reward, path_margin(parameters, state, following), abs(angle) >= math.pi / 2.0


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


class LatentCartpoleEnv(LatentEnv):
    """Balance the pole with the cart at ``goal``. Safe means \\|x\\| ≤ 2.4 and \\|θ\\| ≤ 0.5.

    ``constants`` are the fields of ``latent_envs.systems.Cartpole``.
    """

    default_model = "cartpole-3d"
    transition = staticmethod(transition)

    def __init__(
        self,
        *,
        goal: float = 0.0,
        disturbance: Disturbance = "none",
        render_mode: str | None = None,
        **constants: float,
    ) -> None:
        self._cartpole = Cartpole.from_constants(**constants)
        super().__init__(self._cartpole, as_number(goal, "goal"), disturbance, render_mode)

    @property
    def goal(self) -> float:
        return float(self.parameters[-1])

    @property
    def goal_state(self) -> Floats:
        """The state of rest that the task asks for."""
        return np.array([self.goal, 0.0, 0.0, 0.0])

    def draw(self, canvas: Canvas, state: Floats) -> None:
        system, cart = self._cartpole, complex(state[0])
        edge, pole = system.position_limit, 2j * system.half_length
        width = 2.3 * max(edge, abs(cart), abs(self.goal), abs(pole))
        canvas.begin(pole / 2, width, UNSAFE)
        canvas.box(complex(-edge, -width), complex(edge, width), SAFE)
        fan = np.exp(1j * np.linspace(-system.angle_limit, system.angle_limit, 24))
        canvas.polygon([cart, *(cart + 1.1 * pole * fan)], WEDGE)
        canvas.line(-width - 0.12j, width - 0.12j, INK)
        canvas.polygon(self.goal + np.array([-0.14j, -0.08 - 0.3j, 0.08 - 0.3j]), GREEN)
        canvas.box(cart - 0.22 - 0.11j, cart + 0.22 + 0.06j, INK)
        canvas.line(cart, cart + pole * np.exp(-1j * state[2]), BLUE, 6)
