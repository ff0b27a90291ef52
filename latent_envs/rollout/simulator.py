"""Trial steps from an environment's present state, which leave the environment as it was."""

import contextlib
import copy
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from latent_envs.errors import InvalidInputError
from latent_envs.rollout import randomness
from latent_envs.rollout.randomness import GENERATORS, GLOBAL_GENERATORS
from latent_envs.rollout.snapshot import Snapshot, Spares
from latent_envs.tasks.steps import five_values


class Outcome(NamedTuple):
    """What a step returned, as far as it bears on safety."""

    observation: Any
    terminated: bool
    truncated: bool
    info: dict[str, Any]

    @classmethod
    def of(cls, step: tuple[Any, ...]) -> "Outcome":
        observation, _, terminated, truncated, info = five_values(step)
        return cls(observation, terminated, truncated, info)


class Simulator:
    """Copies of ``env`` and of the wrappers that it is made of.

    ``save_state(core)`` and ``restore_state(core, state)`` replace the copying of the unwrapped
    environment. Trials then run in that environment itself, which is restored after them.
    """

    def __init__(
        self,
        env: Any,
        save_state: Callable[[Any], Any] | None = None,
        restore_state: Callable[[Any, Any], Any] | None = None,
    ) -> None:
        pair = (save_state, restore_state)
        if pair != (None, None) and not all(map(callable, pair)):
            raise InvalidInputError(
                "give both save_state(env) and restore_state(env, state) as functions, or neither"
            )
        self.env, self.steps = env, 0
        # Learned from the first trial that draws from np.random or random.
        self.uses_globals = False
        self._save, self._restore = pair
        self._spares = Spares()

    def snapshot(self) -> Snapshot:
        """Raises ``CopyError`` if something in the environment cannot be copied."""
        # This makes the generator if there is none yet, or a copy would make one unseen.
        core = self.env.unwrapped
        _ = core.np_random
        # A wrapper may hold a part of a core that is not copied, and must see that part move.
        shared = () if self._save is None else (core, *vars(core).values())
        return Snapshot(self.env, self._spares, shared)

    @contextlib.contextmanager
    def trials(self, seed: int) -> Iterator["Trials"]:
        """The environment must not be used inside this block."""
        snapshot, core = self.snapshot(), self.env.unwrapped
        with contextlib.ExitStack() as undo:
            undo.callback(self._restore_globals, list(map(randomness.get_state, GLOBAL_GENERATORS)))
            undo.callback(snapshot.give_back)
            mujoco = sys.modules.get("mujoco")
            if mujoco is not None:
                # A plan in which MuJoCo diverges is dropped, and is no news for the user.
                undo.callback(mujoco.set_mju_user_warning, mujoco.get_mju_user_warning())
                mujoco.set_mju_user_warning(_ignore)
            lent = None
            if self._save is not None and self._restore is not None:
                lent = _Lent(core, self._save(core), self._restore)
                undo.callback(lent.give_back)
            yield Trials(self, snapshot, lent, seed)

    def _restore_globals(self, states: list[Any]) -> None:
        for generator, state in zip(GLOBAL_GENERATORS, states, strict=True):
            if randomness.has_moved(generator, state):
                randomness.set_state(generator, state)
                self.uses_globals = True


class Trials:
    """One trial at a time, each from the same state."""

    def __init__(
        self, simulator: Simulator, snapshot: Snapshot, lent: "_Lent | None", seed: int
    ) -> None:
        self._simulator, self._snapshot, self._lent, self._seed = simulator, snapshot, lent, seed
        common = list(GLOBAL_GENERATORS) if simulator.uses_globals else []
        self._generators = [spare for _, spare in snapshot.generators] + common
        originals = [original for original, _ in snapshot.generators] + common
        true = [*map(randomness.get_state, originals), *(lent.chance if lent else ())]
        self._chances: dict[int | None, list[Any]] = {None: true}
        self._started: list[tuple[Any, Any]] = []
        self._env: Any = None
        self.any_random = False

    def begin(self, draw: int | None) -> None:
        """Start again. Trials with one ``draw`` meet the same random numbers.

        ``None`` gives the numbers that the original will draw, which no plan may be chosen by.
        """
        generators = self._generators + (self._lent.rewind() if self._lent else [])
        self._env = self._snapshot.copy()
        core = self._env.unwrapped
        if vars(core).get("render_mode") == "human":
            core.render_mode = None
        if draw not in self._chances:
            first = self._seed + len(generators) * (draw or 0)
            self._chances[draw] = [
                randomness.seeded_state(generator, first + index)
                for index, generator in enumerate(generators)
            ]
        self._started = list(zip(generators, self._chances[draw], strict=True))
        for generator, state in self._started:
            randomness.set_state(generator, state)

    def step(self, action: Any) -> Outcome:
        self._simulator.steps += 1
        return Outcome.of(self._env.step(action))

    def diverged(self) -> bool:
        """Whether the physics engine gave up in this trial."""
        return self._snapshot.diverged() or (self._lent is not None and self._lent.diverged())

    def was_random(self) -> bool:
        """Whether this trial has drawn a random number."""
        moved = any(randomness.has_moved(*pair) for pair in self._started)
        self.any_random |= moved
        return moved

    def predict(self, action: Any) -> Outcome:
        """What the original must return for this action, if it is copied faithfully."""
        self.begin(None)
        outcome = self.step(action)
        # An environment may hand out arrays that its next step, or a restore, writes into.
        info = {
            key: value.copy() if type(value) is np.ndarray else value
            for key, value in outcome.info.items()
        }
        return outcome._replace(observation=copy.deepcopy(outcome.observation), info=info)


class _Lent:
    """An unwrapped environment in which trials run, between a user's save and restore."""

    def __init__(self, core: Any, state: Any, restore: Callable[[Any, Any], Any]) -> None:
        self._core, self._state, self._restore = core, state, restore
        self._mode = vars(core).get("render_mode")
        self._names = [name for name, item in vars(core).items() if isinstance(item, GENERATORS)]
        self.chance = [randomness.get_state(vars(core)[name]) for name in self._names]
        self._counters = [
            (item.warning.number, item.warning.number.copy())
            for item in vars(core).values()
            if type(item).__name__ == "MjData"
        ]

    def rewind(self) -> list[Any]:
        """Restore the environment, and return its generators."""
        state = self._state
        # A restore that takes the saved arrays as they are would let a trial write into them.
        with contextlib.suppress(TypeError, copy.Error):
            state = copy.deepcopy(state)
        self._restore(self._core, state)
        for counters, _ in self._counters:
            counters[:] = 0
        return [vars(self._core)[name] for name in self._names]

    def diverged(self) -> bool:
        return any(counters.any() for counters, _ in self._counters)

    def give_back(self) -> None:
        for generator, state in zip(self.rewind(), self.chance, strict=True):
            randomness.set_state(generator, state)
        for counters, before in self._counters:
            counters[:] = before
        if self._mode == "human":
            self._core.render_mode = self._mode


def _ignore(message: str) -> None:
    """Stands in for MuJoCo's printing of warnings."""


def same_values(first: Any, second: Any) -> bool:
    """Whether two observations, of any space, are equal in the type of the second."""
    if isinstance(first, dict):
        return isinstance(second, dict) and all(
            key in second and same_values(value, second[key]) for key, value in first.items()
        )
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(same_values, first, second))
    first, second = np.asarray(first), np.asarray(second)
    if first.dtype.kind in "biuf" and second.dtype.kind in "biuf":
        # A vector environment casts what it gathers.
        first = first.astype(second.dtype, copy=False)
    return bool(np.array_equal(first, second, equal_nan=first.dtype.kind == "f"))
