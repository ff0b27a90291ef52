"""Running a task for whole episodes, by ``reset`` and ``step`` alone."""

import copy
import dataclasses
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from latent_envs.arrays import Array, Bools, Floats, require_finite
from latent_envs.data import Trajectories
from latent_envs.errors import InvalidInputError
from latent_envs.spaces import ActionCoding, Layout
from latent_envs.tasks.constants import Survey
from latent_envs.tasks.layers import time_limit_of
from latent_envs.tasks.memory import Memory
from latent_envs.tasks.steps import five_values
from latent_envs.tasks.task import Task
from latent_envs.tasks.true_state import TrueStateReader, read_state

Policy = Callable[[Floats], Array]
# Called once an episode, with that episode's generator.
PolicyMaker = Callable[[np.random.Generator], Policy]

DEFAULT_HORIZON = 500


@dataclass(frozen=True, eq=False)
class Experience(Trajectories):
    """Transitions, with ``unsafe`` marking each one that was a violation."""

    unsafe: Bools

    @property
    def first(self) -> Bools:
        """Which rows begin an episode."""
        return np.asarray(np.diff(self.episodes, prepend=-1) != 0)

    def select(self, rows: Array) -> Self:
        return type(self)(**{name: column[rows] for name, column in vars(self).items()})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        starts = np.cumsum([0, *(part.episodes.max(initial=-1) + 1 for part in parts)])
        moved = [
            dataclasses.replace(part, episodes=part.episodes + start)
            for part, start in zip(parts, starts, strict=False)
        ]
        names = vars(parts[0])
        return cls(**{name: np.concatenate([vars(part)[name] for part in moved]) for name in names})


class EpisodeRunner:
    """Runs a task's episodes, and learns meanwhile which of the environment's values are constant.

    With no safe set, no step counts as a violation. With ``watched``, a system's environment is
    asked on each step whether its wrappers let actions and states through. With a ``memory``, the
    states are full ones. ``layout`` is a model's, which counts if it does more than flatten.
    """

    def __init__(
        self,
        task: Task,
        *,
        watched: bool = False,
        memory: Memory | None = None,
        layout: Layout | None = None,
    ) -> None:
        assert task.stack is not None
        self._task, self.env, space = task, task.env, task.env.observation_space
        self.safety = task.safety and task.safety.over(space)
        self._layout = None if layout is None or layout.keeps_entries else layout
        self.coding = ActionCoding(task.action_space)
        # What the environment showed last, for a policy that needs more than the flat state.
        self.observation: Any = None
        self.time_limit = time_limit_of(self.env)
        self.horizon = self.time_limit or DEFAULT_HORIZON
        self._reader = (
            TrueStateReader(task.stack.core, "the check", exact=True) if watched else None
        )
        self._survey = task.survey or Survey(task.stack)
        self._memory = memory
        self._events = Counter[str]()

    @property
    def task(self) -> Task:
        """The task, with the constants that the episodes so far have left unchanged."""
        has_run = self._events["end"] + self._events["failure"] > 0
        return replace(self._task, origin=self._survey.record(self._task.origin, has_run=has_run))

    @property
    def layout(self) -> Layout:
        """It is found late, as pictures have none until a model has learned to read them."""
        if self._layout is None:
            is_state = self._task.state_from == "info"
            self._layout = Layout() if is_state else Layout.of(self.env.observation_space)
        return self._layout

    def on_observations(self, layout: Layout, memory: Memory | None) -> Self:
        """A runner that reads what a policy sees. What its episodes show counts here too."""
        other = copy.copy(self)
        other._task = replace(self._task, state_from="observation")
        other._layout, other._memory, other._reader = layout, memory, None
        return other

    def reset(self, seed: int) -> tuple[Any, dict[str, Any]]:
        options = self._task.reset_options
        result = self.env.reset(seed=seed, options=dict(options) if options else None)
        self._notice("reset")
        return result

    def _notice(self, event: str) -> None:
        """Look for state at the first events of each kind, and ever more rarely after them."""
        self._events[event] += 1
        if self._events[event] <= 4 or self._events[event].bit_count() == 1:
            self._survey.look()

    def _state(self, observation: Any, info: Mapping[str, Any]) -> Floats:
        self.observation = observation
        value = read_state(self._task.source, self.env, observation, info)
        state = np.array(self.layout(value), np.float64)
        require_finite(state, "the environment's state")
        if self._reader is not None:
            self._reader.look(state)
            self._reader.require_shown()
        return state

    def _start(self, seed: int) -> Floats:
        observation, info = self.reset(seed)
        if self.safety is not None and self.safety.excludes(observation):
            raise InvalidInputError(
                f"an episode starts at {observation}, which is not safe: give reset options that "
                "start near the operating point"
            )
        state = self._state(observation, info)
        return state if self._memory is None else self._memory.begin(state)

    def sample_starts(self, count: int) -> Floats:
        return np.array([self._start(seed) for seed in range(count)])

    def describe_starts(self) -> str:
        origin = self._task.origin
        name = f"{origin.env_id} {origin.env_kwargs}" if origin.env_id else origin.env_class
        return f"reset of {name} with the options {origin.reset_options}"

    def episode(
        self,
        make_policy: PolicyMaker,
        rng: np.random.Generator,
        horizon: int | None = None,
        *,
        whole: bool = False,
    ) -> Experience:
        """Run until the episode's end, the horizon or, unless ``whole``, the first violation."""
        coding = self.coding
        states, actions = [self._start(int(rng.integers(2**63)))], []
        policy, flags = make_policy(rng), []
        for _ in range(horizon or self.horizon):
            action = np.minimum(np.maximum(policy(states[-1]), coding.low), coding.high)
            action = coding.actions(action)
            actions.append(action.astype(np.float64).ravel())
            step = self.env.step(coding.sendable(action))
            observation, _, terminated, truncated, info = five_values(step)
            if self._reader is not None:
                self._reader.require_received(actions[-1])
            state = self._state(observation, info)
            if self._memory is not None:
                state = self._memory.advance(states[-1], actions[-1], state)
            states.append(state)
            unsafe = self.safety is not None and self.safety.violated(observation, terminated, info)
            flags.append(unsafe)
            if (unsafe and not whole) or terminated or truncated:
                break
            if len(flags) == 1:
                self._notice("step")
        self._notice("failure" if unsafe or terminated else "end")
        path = np.array(states)
        return Experience(
            path[:-1], np.array(actions), path[1:], np.zeros(len(flags), int), np.array(flags)
        )

    def run(self, make_policy: PolicyMaker, rng: np.random.Generator, steps: int) -> Experience:
        """Whole episodes, of at most 500 steps each, until there are ``steps`` transitions."""
        episodes = []
        while steps > 0:
            episodes.append(self.episode(make_policy, rng, min(self.horizon, DEFAULT_HORIZON)))
            steps -= len(episodes[-1])
        return Experience.join(episodes)
