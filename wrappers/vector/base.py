"""Following a vector environment's true states through every kind of reset."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from latent_envs.arrays import Array, Bools, Floats, as_floats
from latent_envs.envs.conversion import allow_conversion
from latent_envs.envs.vector_info import Info, VectorStep, put, require_running, rows_to_reset
from latent_envs.errors import InvalidInputError, ResetNeededError, WrapperOrderError
from latent_envs.spaces import Layout
from latent_envs.tasks.layers import layers
from latent_envs.tasks.memory import Memory
from latent_envs.tasks.true_state import MEASURED, StateSource, TrueStateReader, read_state


@dataclass(frozen=True, slots=True)
class Rows:
    """What one call did to each sub-environment.

    The ``stepped`` ones took their action. The ``fresh`` ones were reset, and show that in the
    observation and in ``info``. The ``final`` ones did both, so their step is in ``final_info``.
    """

    stepped: Bools
    fresh: Bools
    final: Bools | None = None

    def read(self, info: Info, key: str) -> Array:
        """The step's values under ``key``. Rows that did not step hold anything."""
        if self.final is None:
            return np.asarray(info[key])
        finals = np.asarray(info["final_info"][key])
        if key not in info:
            return finals
        values = np.array(info[key], dtype=np.result_type(info[key], finals))
        values[self.final] = finals[self.final]
        return values

    def write(self, info: Info, key: str, values: Array) -> None:
        """Put the step's values under ``key``."""
        if self.final is None:
            put(info, key, values, self.stepped)
        else:
            put(info, key, values, ~self.final)
            put(info["final_info"], key, values, self.final)


def require_vector(env: Any, wrapper: Any) -> AutoresetMode:
    """Refuse what a vector wrapper cannot follow, and return the autoreset mode."""
    name = type(wrapper).__name__
    if not isinstance(env, VectorEnv):
        raise InvalidInputError(
            f"this {name} wraps a Gymnasium vector environment, got {type(env).__name__}. "
            "For one environment, or inside SB3's VecEnv, use latent_envs.wrappers."
        )
    if any(type(layer).__name__ == "DictInfoToList" for layer in layers(env)):
        raise WrapperOrderError(f"{name} needs info as a dictionary: put DictInfoToList outside it")
    # Gymnasium 1.1 shares one metadata dictionary between environments of one class.
    mode = getattr(env.unwrapped, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
    if mode is None:
        raise InvalidInputError(f'{name} needs the environment\'s metadata["autoreset_mode"]')
    return AutoresetMode(mode)


class VectorFollower(VectorWrapper):
    """Knows each sub-environment's true state, and whether its episode has ended."""

    state_from: StateSource = "info"

    def _wrap(self, env: Any) -> None:
        self._mode = require_vector(env, self)
        VectorWrapper.__init__(self, env)
        self._states: Floats | None = None
        self._ended = np.zeros(env.num_envs, dtype=bool)
        self._layout = Layout()
        self._memory: Memory | None = None
        self._over_filter = False
        self._follow_with(MEASURED, None, None)
        allow_conversion()

    def __del__(self) -> None:
        """Older Gymnasiums would close the environment when a refused wrapper is dropped."""

    def _follow_with(
        self, source: StateSource, size: int | None, reader: TrueStateReader | None
    ) -> None:
        self._source, self._state_size, self._reader = source, size, reader

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        fresh = rows_to_reset(options, self.num_envs, started=self._states is not None)
        observations, info = self._reset_rows(fresh, seed, options)
        return self._on_reset(observations, info, fresh), info

    def _reset_rows(self, fresh: Bools, seed: Any, options: Info | None) -> tuple[Any, Info]:
        if options is not None and "reset_mask" in options:
            # Gymnasium insists on an array, and takes it out of the dictionary that it is given.
            options = {**options, "reset_mask": fresh.copy()}
        observations, info = self.env.reset(seed=seed, options=options)
        self._check_reset(options)
        previous, self._states = self._states, None
        states = self._read_states(self._source, observations, info, fresh)
        states = states if self._memory is None else self._memory.begin(states)
        self._states = states if previous is None else np.where(fresh[:, None], states, previous)
        self._ended = self._ended & ~fresh
        if self._reader is not None:
            self._reader.look(self._states[:, : self._state_size], fresh)
        return observations, info

    def _check_reset(self, options: Info | None) -> None:
        """Look at the environment, which has just been reset with these options."""

    def _on_reset(self, observations: Any, info: Info, fresh: Bools) -> Any:
        """Add to ``info`` for the ``fresh`` rows, and return the observations to hand on."""
        return observations

    def _current_states(self) -> Floats:
        if self._states is None:
            raise ResetNeededError(f"call reset() on {type(self).__name__} before step()")
        return self._states

    def _ready_states(self) -> Floats:
        """The states from which the next step starts, if it may be taken."""
        if self._mode is AutoresetMode.DISABLED:
            require_running(self._ended)
        return self._states_now()

    def _states_now(self) -> Floats:
        states, memory = self._current_states(), self._memory
        if callable(self._source):
            now = self._read_states(self._source, None, {}, None)
            states = self._states = now if memory is None else memory.measured_again(states, now)
            if self._reader is not None:
                self._reader.look(now)
        if self._reader is not None:
            self._reader.require_unmoved()
            if memory is not None:
                self._reader.require_pending(memory, states)
        return states

    def _advance(self, actions: Any, sent: Array | None = None) -> tuple[VectorStep, Rows, Floats]:
        """Step the environment. Also return the states at which the steps ended.

        A system's environment must have received the actions ``sent``, if they are given.
        """
        memory = self._memory
        if memory is not None:
            before = self._states_now() if sent is None else self._current_states()
            given = None if self._over_filter else as_floats(actions, "the actions")
        result, self._states = self.env.step(actions), None
        if len(result) != 5:
            raise InvalidInputError(
                f"a vector environment's step must return five values, got {len(result)}: put the "
                "single wrappers in each sub-environment"
            )
        observations, _, terminated, truncated, info = result
        states = reached = self._read_states(self._source, observations, info, None)
        rows, ended = Rows(~self._ended, self._ended), np.logical_or(terminated, truncated)
        if self._mode is not AutoresetMode.SAME_STEP:
            self._ended = ended
        elif np.count_nonzero(ended):
            rows, reached = Rows(rows.stepped, ended, ended), states.copy()
            # A function shows the new episode by now, so the model's own source must do.
            source = cast(Any, self).model.task.source if callable(self._source) else self._source
            if source == "observation":
                reached[ended] = np.stack(list(map(self._layout, info["final_obs"][ended])))
            else:
                reached[ended] = self._read_states(source, None, info["final_info"], ended)[ended]
        if self._reader is not None:
            if sent is not None:
                self._reader.require_received(sent, rows.stepped)
            if not self._reader.look(states):
                self._reader.require_shown()
        if memory is not None:
            given = rows.read(info, "applied_action") if given is None else given
            reached = memory.advance(before, given, reached)
            states = np.where(rows.fresh[:, None], memory.begin(states), reached)
        self._states = states
        return result, rows, reached

    def _read_states(
        self, source: StateSource, observations: Any, info: Info, rows: Bools | None
    ) -> Floats:
        value = self._layout(read_state(source, self.env, observations, info))
        if source in ("info", MEASURED):
            known = np.asarray(info.get("_state", True))
            if np.count_nonzero(~known if rows is None else ~known & rows):
                raise InvalidInputError(
                    'a sub-environment gives no info["state"]: add it, or pass '
                    'state_from="observation"'
                )
            if getattr(value, "dtype", None) == np.dtype(object):
                # Gymnasium batches lists and tuples as objects, with None in the other rows.
                filler = next(item for item in value if item is not None)
                value = [filler if item is None else item for item in value]
        states = as_floats(value, "the states")
        count, size = self.num_envs, self._state_size
        if states.ndim != 2 or len(states) != count or size not in (None, states.shape[1]):
            raise InvalidInputError(
                f"the states must have shape ({count}, {size or 'n'}), got shape {states.shape}"
            )
        return states
