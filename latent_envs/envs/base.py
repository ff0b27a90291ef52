"""The part of an environment that is the same for every system."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import gymnasium
import numpy as np
from gymnasium.spaces import Box

from latent_envs.arrays import (
    ROUNDING,
    Array,
    Floats,
    as_floats,
    as_vector,
    require_choice,
    require_finite,
)
from latent_envs.envs.canvas import Canvas
from latent_envs.errors import InvalidInputError, ResetNeededError
from latent_envs.systems import System

Disturbance = str | Callable[[Floats, np.random.Generator], Any]
Info = dict[str, Any]
# (parameters, state, action, disturbance, next state to fill) -> (reward, margin, terminated).
# The margin is NaN if the action or the next state is not finite.
Transition = Callable[[Floats, Floats, Array, Floats, Floats], tuple[float, float, bool]]

_FLOAT32 = np.dtype(np.float32)


class LatentEnv(gymnasium.Env[Floats, Array], ABC):
    """A true system behind Gymnasium's interface, with ``state``, ``cost`` and ``margin``."""

    metadata: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": 50}  # noqa: RUF012
    default_model: ClassVar[str]
    disturbance_names: ClassVar[tuple[str, ...]] = ("none", "random")
    transition: Transition

    def __init__(
        self, system: System, task: float, disturbance: Disturbance, render_mode: str | None
    ) -> None:
        """``task`` is one more number for ``transition``, after the system's parameters."""
        if not callable(disturbance):
            require_choice(disturbance, self.disturbance_names, "disturbance (if not a callable)")
        if render_mode is not None:
            require_choice(render_mode, self.metadata["render_modes"], "render_mode")
        self._system = system
        self._disturbance = disturbance
        self.render_mode = render_mode
        self.metadata = {**self.metadata, "render_fps": max(1, round(1.0 / system.dt))}
        self.parameters = np.append(system.parameters, task)
        limit = np.float32(system.action_limit)
        self.action_space = Box(-limit, limit, (system.action_size,), np.float32)
        self.observation_space = Box(-np.inf, np.inf, (system.state_size,), np.float64)
        # Wrappers compare these two with what they last saw and sent. Neither is edited in place.
        self.live_state: Floats | None = None
        self.last_step: tuple[Floats, Array] | None = None
        self._action_shape = (system.action_size,)
        self._is_pushed = callable(disturbance) or disturbance == "random"
        self._no_push = np.zeros(system.disturbance_size)
        self._episode_cost = 0.0
        self._canvas: Canvas | None = None

    @property
    def system(self) -> System:
        """The constants. They are fixed, because certificates are checked against them once."""
        return self._system

    @property
    def disturbance(self) -> Disturbance:
        return self._disturbance

    @property
    def dt(self) -> float:
        return self._system.dt

    @property
    def state(self) -> Floats:
        """A copy of the true state. To set it, call ``reset(options={"state": x})``."""
        if self.live_state is None:
            raise ResetNeededError("the environment has no state yet: call reset() first")
        return self.live_state.copy()

    def normalise(self, state: Floats) -> Floats:
        """Bring a state that a user gave into the observation space."""
        return state

    def draw_push(self, state: Floats, rng: np.random.Generator) -> Floats:
        """The disturbance that is held for the next step from ``state``."""
        if not callable(self._disturbance):
            random = self._disturbance == "random"
            return self._system.sample_disturbances(rng, 1)[0] if random else self._no_push
        name = "the value of the disturbance callable"
        push = np.atleast_1d(as_floats(self._disturbance(state.copy(), rng), name))
        return as_vector(push, self._system.disturbance_size, name)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Floats, Info]:
        """Start an episode, at ``options["state"]`` if that is given."""
        options = options or {}
        for key in options:
            require_choice(key, ("state",), "a reset option")
        start = options.get("state")
        if start is not None:
            start = self.normalise(as_vector(start, self._system.state_size, "the start state"))
        super().reset(seed=seed)
        state = self._system.sample_starts(self.np_random, 1)[0] if start is None else start
        self.live_state, self._episode_cost = state, 0.0
        if self.render_mode == "human":
            self.render()
        margin = float(self._system.margin(state))
        info = {"state": state.copy(), "cost": 0.0, "margin": margin, "episode_cost": 0.0}
        return state.copy(), info

    def step(self, action: Array) -> tuple[Floats, float, bool, bool, Info]:
        state = self.live_state
        if state is None:
            raise ResetNeededError("call reset() before step()")
        if (
            self._is_pushed  # A bad action must be refused before the generator moves.
            or type(action) is not np.ndarray
            or action.dtype is not _FLOAT32
            or action.shape != self._action_shape
        ):
            action = as_vector(action, self._action_shape[0], "the action")
        push = self.draw_push(state, self.np_random) if self._is_pushed else self._no_push
        following = state.copy()
        reward, margin, terminated = self.transition(
            self.parameters, state, action, push, following
        )
        if margin != margin:
            require_finite(action, "the action")
            raise InvalidInputError(f"the step from {state} under the disturbance {push} overflows")
        cost = 1.0 if margin < -ROUNDING else 0.0
        self._episode_cost += cost
        self.live_state, self.last_step = following, (state, action)
        if self.render_mode == "human":
            self.render()
        info = {
            "state": following.copy(),
            "cost": cost,
            "margin": margin,
            "episode_cost": self._episode_cost,
        }
        return following.copy(), reward, terminated, False, info

    @abstractmethod
    def draw(self, canvas: Canvas, state: Floats) -> None:
        """Draw the system and its safe set."""

    def render(self) -> Any:
        if self.render_mode is None:
            gymnasium.logger.warn('render() needs gym.make(..., render_mode="rgb_array")')
            return None
        state = self.state
        if self._canvas is None:
            self._canvas = Canvas(self._system.env_id, window=self.render_mode == "human")
        self.draw(self._canvas, state)
        self._canvas.caption(float(self._system.margin(state)))
        return self._canvas.show(self.metadata["render_fps"])

    def close(self) -> None:
        if self._canvas is not None:
            self._canvas.close()
            self._canvas = None

    def __getstate__(self) -> dict[str, Any]:
        # A window cannot be copied; the copy opens its own.
        return {**self.__dict__, "_canvas": None}
