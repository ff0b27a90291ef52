"""Native vector environments: every sub-environment steps in one compiled loop."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from latent_envs.arrays import ROUNDING, Array, Bools, Floats, as_count, as_rows, require_choice
from latent_envs.compiled import precompile
from latent_envs.envs.base import LatentEnv
from latent_envs.envs.vector_info import (
    Info,
    VectorStep,
    as_actions,
    copy_rows,
    put_final,
    require_running,
    rows_to_reset,
)
from latent_envs.errors import InvalidInputError, ResetNeededError

# A system's ``transition`` for each row: (parameters, states, actions, disturbances) ->
# (next states, rewards, margins, terminated).
Transitions = Callable[[Floats, Floats, Array, Floats], tuple[Floats, Floats, Floats, Bools]]

# What all sub-environments have in common, and agents may ask for.
_SHARED = ("system", "disturbance", "dt", "default_model", "goal", "goal_state")


class LatentVectorEnv(VectorEnv[Any, Any, Any]):
    """``num_envs`` copies of one environment, which takes the other keyword arguments.

    One seed gives one generator for all. A list of seeds gives each sub-environment its own, and
    with it exactly the episodes of a single environment, at some cost in speed.
    """

    env_id: str
    transitions: Transitions

    def __init__(
        self,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **arguments: Any,
    ) -> None:
        self.num_envs = count = as_count(num_envs, "num_envs")
        if not isinstance(autoreset_mode, AutoresetMode):
            require_choice(autoreset_mode, [mode.value for mode in AutoresetMode], "autoreset_mode")
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        # As in gym.make, -1 turns the limit off.
        unlimited = max_episode_steps in (None, -1)
        self._limit = 2**62 if unlimited else as_count(max_episode_steps, "max_episode_steps")
        single = gymnasium.make(self.env_id, **arguments).unwrapped
        assert isinstance(single, LatentEnv)
        # It holds the constants and draws the pictures, and is never stepped.
        self.prototype = single
        self.render_mode = single.render_mode
        self.metadata = {**single.metadata, "autoreset_mode": self.autoreset_mode}
        self.single_action_space = single.action_space
        self.single_observation_space = single.observation_space
        self.action_space = batch_space(single.action_space, count)
        self.observation_space = batch_space(single.observation_space, count)
        # Wrappers compare these with what they last saw and sent. None is edited in place.
        self.live_state: Floats | None = None
        self.live_measurement: Floats | None = None
        self.live_pending: Floats | None = None
        if len(queue := single.resting_queue()):
            self.live_pending = np.tile(queue, (count, 1, 1))
        self.last_step: tuple[Floats, Array] | None = None
        self._generators: dict[int, np.random.Generator] = {}
        self._no_pushes = np.zeros((count, single.system.disturbance_size))
        self._steps, self._episode_costs = np.zeros(count, np.int64), np.zeros(count)
        self._ended, self._everyone = np.zeros(count, bool), np.ones(count, bool)
        rows = self._no_pushes
        precompile(getattr(type(self), "transitions", None), single.parameters, rows, rows, rows)

    def __getattr__(self, name: str) -> Any:
        if name in _SHARED:
            return getattr(self.prototype, name)
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    @property
    def state(self) -> Floats:
        """A copy of the true states, one row for each sub-environment."""
        if self.live_state is None:
            raise ResetNeededError("the environment has no state yet: call reset() first")
        return self.live_state.copy()

    @property
    def pending(self) -> Floats:
        """A copy of the actions in flight, ``(num_envs, delay, m)``, the oldest first."""
        if self.live_pending is None:
            return np.empty((self.num_envs, 0, self.prototype.system.action_size))
        return self.live_pending.copy()

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Info | None = None
    ) -> tuple[Floats, Info]:
        """Reset all, or those in ``options["reset_mask"]``.

        ``options["state"]`` is one state for all, or one row for each sub-environment.
        """
        options = options or {}
        for key in options:
            require_choice(key, ("state", "reset_mask"), "a reset option")
        mask = rows_to_reset(options, self.num_envs, started=self.live_state is not None)
        rows = np.flatnonzero(mask)
        starts = None if options.get("state") is None else self._given_starts(options["state"])
        self._seed(seed, rows)
        shape = (self.num_envs, self.prototype.system.state_size)
        states = np.zeros(shape) if self.live_state is None else self.state
        costs, margins = np.zeros((2, self.num_envs))
        self._restart(rows, states, costs, margins, starts)
        self._ended[rows] = False
        observations = self._observe(states, rows)
        self._show(states)
        info: Info = {}
        copy_rows(self._info(states, costs, margins), info, mask)
        return observations, info

    def _given_starts(self, value: Any) -> Floats:
        starts, single = as_rows(value, self.prototype.system.state_size, "the start state")
        if not single and len(starts) != self.num_envs:
            raise InvalidInputError(f"give one start state or {self.num_envs}, got {len(starts)}")
        normalised = np.array([self.prototype.normalise(start) for start in starts])
        return np.broadcast_to(normalised, (self.num_envs, starts.shape[1]))

    def _seed(self, seed: Any, rows: Array) -> None:
        if isinstance(seed, Sequence | np.ndarray):
            if len(seed) != self.num_envs:
                raise InvalidInputError(f"give one seed or {self.num_envs}, got {len(seed)}")
            given = [row for row in rows.tolist() if seed[row] is not None]
            seeds = {row: as_count(seed[row], "a seed", at_least=0) for row in given}
        elif seed is None:
            return
        elif len(rows) == self.num_envs:
            super().reset(seed=as_count(seed, "the seed", at_least=0))
            self._generators.clear()
            return
        else:
            # Reseeding the shared generator would disturb the sub-environments that go on.
            seeds = {row: as_count(seed, "the seed", at_least=0) + row for row in rows.tolist()}
        self._generators.update({row: np_random(value)[0] for row, value in seeds.items()})

    def _draw(self, sample: Callable[[np.random.Generator, int], Floats], rows: Array) -> Floats:
        if not self._generators:
            return sample(self.np_random, len(rows))
        return np.concatenate([sample(self._generator(row), 1) for row in rows])

    def _generator(self, row: int) -> np.random.Generator:
        return self._generators.get(row) or self.np_random

    def _restart(
        self, rows: Array, states: Floats, costs: Floats, margins: Floats, given: Floats | None
    ) -> None:
        system = self.prototype.system
        starts = self._draw(system.sample_starts, rows) if given is None else given[rows]
        states[rows], costs[rows], margins[rows] = starts, 0.0, system.margin(starts)
        self._steps[rows], self._episode_costs[rows] = 0, 0.0
        if self.live_pending is not None:
            self.live_pending = self.live_pending.copy()
            self.live_pending[rows] = system.resting_action

    def _observe(self, states: Floats, rows: Array | None = None) -> Floats:
        """Measure these rows, or all, and return every row's latest observation."""
        sensors, seen = self.prototype.sensors, self.prototype.exact_observation(states)
        if sensors is None:
            return self.prototype._as_shown(states, seen)
        rows = np.arange(self.num_envs) if rows is None else rows
        if self._generators:
            errors = np.vstack(
                [sensors.errors(self._generator(i), states[i, None]) for i in rows.tolist()]
            )
        else:
            errors = sensors.errors(self.np_random, states[rows])
        measured = seen if self.live_measurement is None else self.live_measurement.copy()
        measured[rows] = seen[rows] + errors
        self.live_measurement = measured
        return self.prototype._as_shown(states, measured.copy())

    def _pushes(self, states: Floats) -> Floats:
        single = self.prototype
        if not (callable(single.disturbance) or single.disturbance == "random"):
            return self._no_pushes
        pushes, rows = self._no_pushes.copy(), np.flatnonzero(~self._ended)
        if callable(single.disturbance):
            for row in rows.tolist():
                pushes[row] = single.draw_push(states[row], self._generator(row))
        elif len(rows):
            pushes[rows] = self._draw(single.system.sample_disturbances, rows)
        return pushes

    def step(self, actions: Any) -> VectorStep:
        states, mode = self.live_state, self.autoreset_mode
        if states is None:
            raise ResetNeededError("call reset() before step()")
        if mode is AutoresetMode.DISABLED:
            require_running(self._ended)
        actions = as_actions(actions, (self.num_envs, self.prototype.system.action_size))
        queue = self.live_pending
        acting = actions.astype(np.float64) if queue is None else queue[:, 0].copy()
        following, rewards, margins, terminated = self.transitions(
            self.prototype.parameters, states, acting, self._pushes(states)
        )
        # These ended in the last step: their action is ignored, and they start anew.
        (waiting,) = self._ended.nonzero()
        if len(waiting):
            rewards[waiting], margins[waiting], terminated[waiting] = 0.0, 0.0, False
        if np.isnan(margins.min()):
            row = np.isnan(margins).argmax()
            raise InvalidInputError(f"sub-environment {row}: the step from {states[row]} overflows")
        costs = (margins < -ROUNDING).astype(np.float64)
        self._episode_costs += costs
        self._steps += 1
        if queue is not None:
            self.live_pending = np.concatenate([queue[:, 1:], actions[:, None]], axis=1)
        if len(waiting):
            self._restart(waiting, following, costs, margins, None)
        observations = self._observe(following)
        truncated = self._steps >= self._limit
        ended = terminated | truncated
        finals: Info = {}
        if mode is not AutoresetMode.SAME_STEP:
            self._ended = ended
        elif ended.any():
            put_final(finals, observations, self._info(following, costs, margins), ended)
            self._restart(np.flatnonzero(ended), following, costs, margins, None)
            observations = self._observe(following, np.flatnonzero(ended))
        self.last_step = (states, actions)
        self._show(following)
        info = self._info(following, costs, margins) | finals
        return observations, rewards, terminated, truncated, info

    def _info(self, states: Floats, costs: Floats, margins: Floats) -> Info:
        everyone = self._everyone
        info = {
            "state": states.copy(),
            "_state": everyone.copy(),
            "cost": costs,
            "_cost": everyone.copy(),
            "margin": margins,
            "_margin": everyone.copy(),
            "episode_cost": self._episode_costs.copy(),
            "_episode_cost": everyone.copy(),
        }
        if self.live_measurement is not None:
            info |= {"measurement": self.live_measurement.copy(), "_measurement": everyone.copy()}
        return info

    def _show(self, states: Floats) -> None:
        self.live_state = states
        if self.render_mode == "human":
            self.render()

    def render(self) -> Any:
        """One picture for each sub-environment. A window shows the first one."""
        frames, pictures = [], self.render_mode == "rgb_array"
        for state in self.state if pictures else self.state[:1]:
            self.prototype.live_state = state
            frames.append(self.prototype.render())
        return tuple(frames) if pictures else None

    def close_extras(self, **arguments: Any) -> None:
        # An environment whose arguments were refused is closed too, when it is dropped.
        if "prototype" in vars(self):
            self.prototype.close()
