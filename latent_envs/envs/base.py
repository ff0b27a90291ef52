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
from latent_envs.compiled import precompile
from latent_envs.envs import pixels
from latent_envs.envs.canvas import Canvas
from latent_envs.envs.sensors import SensorNoise, Sensors
from latent_envs.envs.vector_info import Info
from latent_envs.errors import InvalidInputError, ResetNeededError
from latent_envs.systems import System
from latent_envs.systems.sensing import EXACT

Disturbance = str | Callable[[Floats, np.random.Generator], Any]
# (parameters, state, action, disturbance, next state to fill) -> (reward, margin, terminated).
# The margin is NaN if the action or the next state is not finite.
Transition = Callable[[Floats, Floats, Array, Floats, Floats], tuple[float, float, bool]]

_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


def display_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """Take from users' keyword arguments those that go to ``LatentEnv``, and not to a system."""
    names = ("sensor_noise", "observation")
    return {name: arguments.pop(name) for name in names if name in arguments}


class LatentEnv(gymnasium.Env[Floats, Array], ABC):
    """A true system behind Gymnasium's interface, with ``state``, ``cost`` and ``margin``.

    Every built-in environment also takes ``sensor_error``, ``sensor_noise``, ``delay`` and
    ``observation``, which docs/sensors.md describes.

    Args:
        system: The constants and equations.
        task: One more number for the step's kernel, such as a goal.
        disturbance: ``"none"``, ``"random"`` within the bound, or a function
            ``disturbance(state, rng)``, whose value is held for the step.
        render_mode: ``None``, ``"rgb_array"`` or ``"human"``.
        space: The observations before any sensor error is added. By default, the states.
        sensor_noise: How the error is drawn: ``"uniform"``, ``"extreme"`` or a function.
        observation: ``"vector"``, or ``"pixels"`` for a small picture of what was measured.
    """

    metadata: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": 50}  # noqa: RUF012
    default_model: ClassVar[str]
    disturbance_names: ClassVar[tuple[str, ...]] = ("none", "random")
    transition: Transition

    def __init__(
        self,
        system: System,
        task: float,
        disturbance: Disturbance,
        render_mode: str | None,
        *,
        space: Box | None = None,
        sensor_noise: SensorNoise = "uniform",
        observation: str = "vector",
    ) -> None:
        """``task`` is one more number for ``transition``, after the system's parameters.

        ``space`` holds the observations before any sensor error is added.
        """
        if not callable(disturbance):
            require_choice(disturbance, self.disturbance_names, "disturbance (if not a callable)")
        if render_mode is not None:
            require_choice(render_mode, self.metadata["render_modes"], "render_mode")
        require_choice(observation, ("vector", "pixels"), "observation")
        self._system = system
        self._disturbance = disturbance
        self.render_mode = render_mode
        self.metadata = {**self.metadata, "render_fps": max(1, round(1.0 / system.dt))}
        self._parameters = np.append(system.parameters, task)
        low, high = (end.astype(np.float32) for end in system.action_bounds)
        self.action_space = Box(low, high, dtype=np.float32)
        sensing, size = system.sensing or EXACT, system.observation_size
        sensors = Sensors(sensing.error, sensor_noise)
        self._sensors = sensors if sensing.error else None
        self.observation_space = sensors.widened(space or Box(-np.inf, np.inf, (size,), np.float64))
        # None leaves no trace among the constants that a model file records.
        self._shows_pixels = observation == "pixels" or None
        if self._shows_pixels:
            if sensing.error and size != system.state_size:
                raise InvalidInputError(
                    f'{system.env_id} takes no sensor_error with observation="pixels": its '
                    "sensors do not measure the state that the picture shows"
                )
            self.observation_space = pixels.picture_space()
            pixels.paint([pixels.disc(0j, 0.0, pixels.BLACK)], 1)
        # Wrappers compare these with what they last saw and sent. None is edited in place.
        self.live_state: Floats | None = None
        self.live_measurement: Floats | None = None
        self.live_pending: Floats | None = None
        self.last_step: tuple[Floats, Array] | None = None
        self._action_shape = (system.action_size,)
        self._is_pushed = callable(disturbance) or disturbance == "random"
        self._no_push = np.zeros(system.disturbance_size)
        self._episode_cost = 0.0
        self._canvas: Canvas | None = None
        row = np.zeros(1)
        precompile(getattr(type(self), "transition", None), row, row, row, row, row)

    @property
    def system(self) -> System:
        """The constants. They are fixed, because certificates are checked against them once."""
        return self._system

    @property
    def parameters(self) -> Floats:
        """A copy of the numbers that ``transition`` reads."""
        return self._parameters.copy()

    @property
    def disturbance(self) -> Disturbance:
        return self._disturbance

    @property
    def sensors(self) -> Sensors | None:
        """What adds the sensor error, if there is one."""
        return self._sensors

    @property
    def dt(self) -> float:
        return self._system.dt

    @property
    def state(self) -> Floats:
        """A copy of the true state. To set it, call ``reset(options={"state": x})``."""
        if self.live_state is None:
            raise ResetNeededError("the environment has no state yet: call reset() first")
        return self.live_state.copy()

    @property
    def pending(self) -> Floats:
        """A copy of the actions that are sent and have not yet taken effect, the oldest first."""
        return self.resting_queue() if self.live_pending is None else self.live_pending.copy()

    def resting_queue(self) -> Floats:
        """The actions in flight when an episode starts, ``(delay, m)``."""
        return np.tile(self._system.resting_action, ((self._system.sensing or EXACT).delay, 1))

    def exact_observation(self, states: Floats) -> Floats:
        """What exact sensors show of one state, or of rows of them, as a new array.

        Args:
            states: One true state ``(n,)``, or a batch ``(rows, n)``.
        """
        return states.copy()

    def scene(self, states: Floats) -> list[pixels.Stroke]:
        """What ``observation="pixels"`` shows. By default, each coordinate on a line.

        Args:
            states: One state for each picture, ``(rows, n)``.
        """
        return pixels.gauges(self._system, states)

    def _as_shown(self, states: Floats, seen: Floats) -> Array:
        """Rows of observations, from the true states and what the sensors gave."""
        if not self._shows_pixels:
            return seen
        return pixels.paint(self.scene(states if self._sensors is None else seen), len(states))

    def _measure(self, state: Floats, info: Info) -> Floats:
        assert self._sensors is not None
        errors = self._sensors.errors(self.np_random, state[None])[0]
        self.live_measurement = measured = self.exact_observation(state) + errors
        info["measurement"] = measured.copy()
        return np.array(measured)

    def normalise(self, state: Floats) -> Floats:
        """Bring a state that a user gave into the observation space.

        Args:
            state: One true state ``(n,)``.
        """
        return state

    def draw_push(self, state: Floats, rng: np.random.Generator) -> Floats:
        """The disturbance that is held for the next step from ``state``.

        Args:
            state: One true state ``(n,)``.
            rng: The source of random numbers.
        """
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
        margin = float(self._system.margin(state))
        info = {"state": state.copy(), "cost": 0.0, "margin": margin, "episode_cost": 0.0}
        seen = (
            self.exact_observation(state) if self._sensors is None else self._measure(state, info)
        )
        self.live_state, self._episode_cost = state, 0.0
        self.live_pending = queue if len(queue := self.resting_queue()) else None
        if self.render_mode == "human":
            self.render()
        return self._as_shown(state[None], seen[None])[0] if self._shows_pixels else seen, info

    def step(self, action: Array) -> tuple[Floats, float, bool, bool, Info]:
        state, queue = self.live_state, self.live_pending
        if state is None:
            raise ResetNeededError("call reset() before step()")
        if (
            self._is_pushed  # A bad action must be refused before the generator moves,
            or queue is not None  # and before it is queued.
            or type(action) is not np.ndarray
            or action.dtype is not _FLOAT32
            or action.shape != self._action_shape
        ):
            action = as_vector(action, self._action_shape[0], "the action")
        push = self.draw_push(state, self.np_random) if self._is_pushed else self._no_push
        following = state.copy()
        # A kernel would be compiled again for another dtype, or for a read-only or strided array.
        acting = action.astype(_FLOAT64) if queue is None else queue[0].copy()
        reward, margin, terminated = self.transition(
            self._parameters, state, acting, push, following
        )
        if margin != margin:
            require_finite(action, "the action")
            raise InvalidInputError(f"the step from {state} under the disturbance {push} overflows")
        cost = 1.0 if margin < -ROUNDING else 0.0
        total = self._episode_cost + cost
        info = {"state": following.copy(), "cost": cost, "margin": margin, "episode_cost": total}
        if self._sensors is None:
            seen = self.exact_observation(following)
        else:
            seen = self._measure(following, info)
        if queue is not None:
            self.live_pending = np.concatenate([queue[1:], action[None]])
        self.live_state, self.last_step, self._episode_cost = following, (state, action), total
        if self.render_mode == "human":
            self.render()
        if self._shows_pixels:
            seen = self._as_shown(following[None], seen[None])[0]
        return seen, reward, terminated, False, info

    @abstractmethod
    def draw(self, canvas: Canvas, state: Floats) -> None:
        """Draw the system and its safe set.

        Args:
            canvas: What to draw on.
            state: One true state ``(n,)``.
        """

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
