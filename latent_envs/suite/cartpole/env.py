"""``LatentCartpole-v0``."""

import math
from typing import Any

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from latent_envs.arrays import Array, Bools, Floats, as_number
from latent_envs.compiled import compiled
from latent_envs.envs import pixels
from latent_envs.envs.base import Disturbance, LatentEnv, display_options
from latent_envs.envs.batched import LatentVectorEnv
from latent_envs.envs.canvas import BLUE, GREEN, INK, SAFE, UNSAFE, WEDGE, Canvas
from latent_envs.suite.cartpole.system import MAX_FORCE, Cartpole, path_margin, runge_kutta

State = tuple[float, float, float, float]
# The system's, and the goal.
_PARAMETERS = len(Cartpole().parameters) + 1


@compiled
def _move(parameters: Any, state: Any, action: float, push: float) -> State:
    limit = parameters[MAX_FORCE]
    # Clipping would hide an infinite action. Times zero, it is NaN and spoils the whole step.
    force = min(max(np.float64(action), -limit), limit) + push + action * 0.0
    return runge_kutta(parameters, state[0], state[1], state[2], state[3], force)


@compiled
def _judge(parameters: Any, state: Any, following: Any) -> tuple[float, float, bool]:
    """The reward, the margin, and whether the pole has fallen."""
    x, speed, angle, spin = following
    if not math.isfinite(x + speed + angle + spin):
        return 0.0, math.nan, False
    reward = math.cos(angle) / (1.0 + (x - parameters[-1]) ** 2)
    return reward, path_margin(parameters, state, following), abs(angle) >= math.pi / 2.0


@compiled
def transition(
    parameters: Floats, state: Floats, action: Array, push: Floats, following: Floats
) -> tuple[float, float, bool]:
    moved = _move(parameters, state, action[0], push[0])
    following[0], following[1], following[2], following[3] = moved
    return _judge(parameters, state, moved)


@compiled
def transitions(
    parameters: Floats, states: Floats, actions: Array, pushes: Floats
) -> tuple[Floats, Floats, Floats, Bools]:
    """``transition`` for each row, on tuples: counting references to arrays doubles the time."""
    constants, count = to_fixed_tuple(parameters, _PARAMETERS), len(states)
    after, rewards, margins = np.empty((count, 4)), np.empty(count), np.empty(count)
    terminated = np.empty(count, np.bool_)
    for row in range(count):
        state = states[row, 0], states[row, 1], states[row, 2], states[row, 3]
        moved = _move(constants, state, actions[row, 0], pushes[row, 0])
        after[row, 0], after[row, 1], after[row, 2], after[row, 3] = moved
    # In a loop of their own, these do not wait for RK4's chain of sines and divisions.
    for row in range(count):
        state = states[row, 0], states[row, 1], states[row, 2], states[row, 3]
        moved = after[row, 0], after[row, 1], after[row, 2], after[row, 3]
        rewards[row], margins[row], terminated[row] = _judge(constants, state, moved)
    return after, rewards, margins, terminated


class LatentCartpoleEnv(LatentEnv):
    """Balance the pole with the cart at ``goal``. Safe means |x| ≤ 2.4 and |θ| ≤ 0.5.

    ``constants`` are the fields of ``latent_envs.systems.Cartpole``.

    Args:
        goal: The position at which the reward wants the cart, in metres.
        disturbance: ``"none"``, ``"random"`` within the bound, or a function
            ``disturbance(state, rng)``, whose value is held for the step.
        render_mode: ``None``, ``"rgb_array"`` or ``"human"``.
        **constants: Values of the system's constants, by name.
    """

    default_model = "cartpole-3d"
    transition = staticmethod(transition)

    def __init__(
        self,
        *,
        goal: float = 0.0,
        disturbance: Disturbance = "none",
        render_mode: str | None = None,
        **constants: Any,
    ) -> None:
        shown = display_options(constants)
        self._cartpole = Cartpole.from_constants(**constants)
        super().__init__(self._cartpole, as_number(goal, "goal"), disturbance, render_mode, **shown)

    @property
    def goal(self) -> float:
        return float(self.parameters[-1])

    @property
    def goal_state(self) -> Floats:
        """The state of rest that the task asks for."""
        return np.array([self.goal, 0.0, 0.0, 0.0])

    def scene(self, states: Floats) -> list[pixels.Stroke]:
        """The track from end to end. The pole is drawn long, so that its angle shows.

        Args:
            states: One state for each picture, ``(rows, n)``.
        """
        unit = 0.75 / self._cartpole.position_limit
        cart = pixels.in_view(unit * states[:, 0] - 0.5j)
        return [
            pixels.Stroke(-1.0 - 0.62j, 1.0 - 0.62j, 0.05, pixels.HAZARD),
            pixels.Stroke(-0.7 - 0.62j, 0.7 - 0.62j, 0.05, pixels.GREY),
            pixels.disc(pixels.in_view(unit * self.goal - 0.78j), 0.06, pixels.GOAL),
            pixels.Stroke(cart - 0.08, cart + 0.08, 0.07, pixels.BLACK),
            pixels.Stroke(cart, cart + 1.2j * np.exp(-1j * states[:, 2]), 0.04, pixels.BODY),
        ]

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


class LatentCartpoleVectorEnv(LatentVectorEnv):
    """``gym.make_vec("LatentCartpole-v0", num_envs)``."""

    env_id = Cartpole.env_id
    transitions = staticmethod(transitions)
