"""Asking a system's environment what really happened, whatever wrappers lie between."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from latent_envs.arrays import Array, Bools, Floats
from latent_envs.errors import InvalidInputError, ResetNeededError, WrapperOrderError
from latent_envs.tasks.memory import Memory

# "observation", "info", or a function of the environment that gives the state now.
StateSource = str | Callable[[Any], Any]
# For a wrapper that follows episodes, and needs no state.
NO_STATE = "no state"
# What "info" stands for where sensors may err: info["measurement"], if there is one.
MEASURED = "measurement"


def measured_state(info: Mapping[str, Any]) -> Any:
    """What the sensors said of the state, in a single or a vector environment's ``info``."""
    if MEASURED not in info:
        return read_state("info", None, None, info)
    if f"_{MEASURED}" not in info or info[f"_{MEASURED}"].all():
        return info[MEASURED]
    return np.where(info[f"_{MEASURED}"][:, None], info[MEASURED], info["state"])


def read_state(source: StateSource, env: Any, observation: Any, info: Mapping[str, Any]) -> Any:
    if source == NO_STATE:
        return np.zeros((env.num_envs, 0) if isinstance(env, VectorEnv) else 0)
    if source == MEASURED:
        return measured_state(info)
    if source == "info":
        if "state" in info:
            return info["state"]
        raise InvalidInputError(
            'the environment gives no info["state"]: add it, or pass state_from="observation"'
        )
    return source(env) if callable(source) else observation


def moved_around(name: str) -> ResetNeededError:
    return ResetNeededError(
        f"the environment was reset or stepped around {name}, which no longer knows its state: "
        "call reset() on the outermost wrapper"
    )


class TrueStateReader:
    """Reads ``live_state`` and ``last_step`` of a single, native, Sync or Async environment.

    It compares bytes, which also shows an edit in place. With ``exact``, the states that come up
    through the wrappers must be the true or the measured ones.
    ``name`` is the reader's owner, for its errors.
    """

    def __init__(self, core: Any, name: str, *, exact: bool) -> None:
        self._core, self._name, self._exact = core, name, exact
        self._gathers = isinstance(core, SyncVectorEnv | AsyncVectorEnv)
        self._seen, self._is_shown = b"", True

    def _gather(self) -> Floats:
        return np.array(self._core.call("live_state"))

    def look(self, shown: Floats, rows: Bools | None = None) -> bool:
        """Note the true states of ``rows``, or of all, and say whether they are the ``shown`` ones.

        Any other row that has moved stays noticed.
        """
        states = self._gather() if self._gathers else self._core.live_state
        if rows is not None and not rows.all():
            earlier = np.frombuffer(self._seen).reshape(states.shape)
            states = np.where(rows[:, None], states, earlier)
        self._seen = states.tobytes()
        if self._exact:
            is_true = shown.tobytes() == self._seen or np.array_equal(shown, states)
            self._is_shown = is_true or self._is_measured(shown)
        return self._is_shown

    def _is_measured(self, shown: Floats) -> bool:
        core = self._core
        if not self._gathers:
            return np.array_equal(shown, core.live_measurement)
        pairs = zip(core.call("live_measurement"), core.call("live_state"), strict=True)
        return np.array_equal(shown, [state if seen is None else seen for seen, state in pairs])

    def confirm(self, action: Array | None, shown: Floats) -> None:
        """After one environment's step: ``require_received``, ``look`` and ``require_shown``."""
        core = self._core
        step, now = core.last_step, core.live_state.tobytes()
        if action is not None and not (
            step and step[0].tobytes() == self._seen and step[1].tobytes() == action.tobytes()
        ):
            self.require_received(action)
        if shown.tobytes() == now:
            self._seen, self._is_shown = now, True
        elif not self.look(shown):
            self.require_shown()

    def require_shown(self) -> None:
        """Refuse to go on if the states of the last ``look`` were not the true ones."""
        if not self._is_shown:
            raise WrapperOrderError(
                f'a wrapper under {self._name} changed the observation or the info["state"] from '
                "which the state is read. Put that wrapper outside this one."
            )

    def require_unmoved(self) -> None:
        """Call before a step: the states must still be those of the last ``look``."""
        if (self._gather() if self._gathers else self._core.live_state).tobytes() != self._seen:
            raise moved_around(self._name)
        if not self._is_shown:
            self.require_shown()

    def require_pending(self, memory: Memory, states: Floats) -> None:
        """Call before a step. Under a delay, a step that went round need not have moved a state."""
        if self._exact:
            queues = self._core.call("live_pending") if self._gathers else self._core.live_pending
            if not np.array_equal(np.clip(queues, memory.low, memory.high), memory.pending(states)):
                raise moved_around(self._name)

    def require_received(self, actions: Array, rows: Bools | None = None) -> None:
        """Call after a step: each of ``rows`` must have taken one, from the state last seen."""
        if self._gathers:
            steps, seen = self._core.call("last_step"), np.frombuffer(self._seen)
            before = seen.reshape(len(steps), -1)
            received = all(
                _is_step(steps[row], before[row].tobytes(), actions[row])
                for row in np.arange(len(steps))[rows].ravel()
            )
        else:
            received = _is_step(self._core.last_step, self._seen, actions)
        if not received:
            raise WrapperOrderError(
                f"a wrapper under {self._name} changed, repeated or dropped the filtered action, "
                "so this step had no guarantee. Put that wrapper outside the filter."
            )


def _is_step(step: tuple[Floats, Array] | None, state: bytes, action: Array) -> bool:
    if step is None or step[0].tobytes() != state:
        return False
    return step[1].tobytes() == action.tobytes() or np.array_equal(step[1], action)
