"""Following one environment's true state."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.wrappers import Autoreset

from latent_envs.arrays import Array, Floats, as_floats
from latent_envs.envs.conversion import allow_conversion
from latent_envs.envs.vector_info import Info
from latent_envs.errors import InvalidInputError, ResetNeededError
from latent_envs.spaces import Layout
from latent_envs.tasks.layers import layers, role_of
from latent_envs.tasks.memory import Memory
from latent_envs.tasks.true_state import StateSource, TrueStateReader, read_state
from latent_envs.wrappers.specs import LiveSpec

# Five values, or six over an environment that returns its cost as the third.
Step = Any

_FLOAT64 = np.dtype(np.float64)


def require_single(env: Any, wrapper: Any) -> None:
    if not isinstance(env, gymnasium.Env):
        raise InvalidInputError(
            f"{type(wrapper).__name__} wraps one Gymnasium environment, got {type(env).__name__}. "
            "For a vector environment, use latent_envs.wrappers.vector."
        )


class SingleFollower(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Knows the state from which the next step starts."""

    def _wrap(self, env: Any) -> None:
        require_single(env, self)
        gymnasium.Wrapper.__init__(self, env)
        # Under Autoreset, the step after an episode's last one is a reset and ignores its action.
        self._autoreset = next((item for item in layers(env) if isinstance(item, Autoreset)), None)
        self._state: Floats | None = None
        self._layout = Layout()
        self._memory: Memory | None = None
        self._over_filter = False
        allow_conversion()

    @property
    def spec(self) -> Any:  # type: ignore[override]
        self._cached_spec = LiveSpec.of(super().spec)
        return self._cached_spec

    def _follow_with(
        self, source: StateSource, size: int | None, reader: TrueStateReader | None
    ) -> None:
        self._source, self._state_shape, self._reader = source, (size,), reader
        self._asks = callable(source)
        # A function that a wrapper further in has lent is about the environment under that one.
        lenders = [item for item in layers(self.env) if role_of(item) and item.state_from is source]
        self._asked = lenders[-1].env if lenders else self.env

    def _follow(
        self, observation: Any, info: Info, sent: Array | None = None, delivered: bool = False
    ) -> Floats:
        """Take the state from what ``reset`` returned, or a step in which ``sent`` was sent.

        With ``delivered``, a system's environment must have received that very action.
        """
        before, memory = self._state, self._memory
        state = self._read(observation, info, sent if delivered else None)
        if memory is not None:
            if sent is None:
                state = memory.begin(state)
            else:
                assert before is not None
                state = memory.advance(before, sent, state)
        self._state = state
        return state

    def _read(self, observation: Any, info: Info, sent: Array | None) -> Floats:
        self._state = None
        value = info.get("state") if self._source == "info" else None
        if value is None:
            value = read_state(self._source, self._asked, observation, info)
        if (
            type(value) is np.ndarray
            and value.dtype is _FLOAT64
            and value.shape == self._state_shape
        ):
            state: Floats = value.copy()
        else:
            state = as_floats(self._layout(value), "the state")
            if state.ndim != 1 or self._state_shape[0] not in (None, len(state)):
                expected = self._state_shape[0] or "n"
                raise InvalidInputError(
                    f"the state must have shape ({expected},), got shape {state.shape}"
                )
        if self._reader is not None:
            self._reader.confirm(sent, state)
        return state

    def _current_state(self) -> Floats:
        state, memory = self._state, self._memory
        if state is None:
            raise ResetNeededError(f"call reset() on {type(self).__name__} before step()")
        if self._asks:
            now = self._read(None, {}, None)
            state = self._state = now if memory is None else memory.measured_again(state, now)
        elif self._reader is not None:
            self._reader.require_unmoved()
        if memory is not None and self._reader is not None:
            self._reader.require_pending(memory, state)
        return state

    _states_now = _current_state
