"""What the single-environment wrappers share: a checked model, and the true state."""

from typing import Any, ClassVar

import gymnasium
import numpy as np
from gymnasium.wrappers import Autoreset

from latent_envs.arrays import Floats, as_floats
from latent_envs.envs import LatentEnv
from latent_envs.errors import InvalidInputError, ResetNeededError, WrapperOrderError
from latent_envs.models import ModelLike
from latent_envs.models.origin import layers
from latent_envs.wrappers.binding import attach, is_witnessed, observes_true_state
from latent_envs.wrappers.order import CHANGED_STATE

Info = dict[str, Any]
Step = tuple[Any, Any, bool, bool, Info]

_FLOAT64 = np.dtype(np.float64)


class LatentWrapper(gymnasium.Wrapper[Any, Any, Any, Any]):
    """A wrapper that follows the true state with a model that fits the environment."""

    role: ClassVar[str]

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        model: ModelLike | None,
        state_from: str | None,
        allow_mismatch: bool,
    ) -> None:
        if not isinstance(env, gymnasium.Env):
            raise InvalidInputError(
                f"{type(self).__name__} wraps one Gymnasium environment, got {type(env).__name__}. "
                "For a vector environment, use latent_envs.wrappers.vector."
            )
        gymnasium.Wrapper.__init__(self, env)
        core, self.allow_mismatch = env.unwrapped, allow_mismatch
        self.model, self.state_from = attach(
            core, layers(env), model, state_from, self.role, allow_mismatch=allow_mismatch
        )
        # Under Autoreset, the step after an episode's last one is a reset and ignores its action.
        self._autoreset = next((item for item in layers(env) if isinstance(item, Autoreset)), None)
        self._state_shape = (self.model.state_size,)
        self._state: Floats | None = None
        # Our own environments show their state, which reveals a reset that went around us.
        # Under a wrapper that stands in for hardware, they are not what moves.
        hidden = any(getattr(type(layer), "stands_in", False) for layer in layers(env))
        self._core = core if isinstance(core, LatentEnv) and not hidden else None
        self._witnessed = self._core is not None and is_witnessed(
            self.model, allow_mismatch=allow_mismatch
        )
        self._compares_states = self._witnessed and observes_true_state(self.model, self.state_from)
        self._seen: Floats | None = None

    def _follow(self, observation: Any, info: Info) -> Floats:
        """Take the state from what ``reset`` or ``step`` returned."""
        self._state = None
        if self.state_from == "observation":
            value = observation
        elif "state" in info:
            value = info["state"]
        else:
            raise InvalidInputError(
                'the environment gives no info["state"]: add it, or pass state_from="observation"'
            )
        if (
            type(value) is np.ndarray
            and value.dtype is _FLOAT64
            and value.shape == self._state_shape
        ):
            state: Floats = value.copy()
        else:
            state = as_floats(value, "the state")
            if state.ndim != 1 or self._state_shape[0] not in (None, len(state)):
                expected = self._state_shape[0] or "n"
                raise InvalidInputError(
                    f"the state must have shape ({expected},), got shape {state.shape}"
                )
        if self._core is not None:
            self._seen = self._core.live_state
            if self._compares_states and not np.array_equal(state, self._core.state):
                raise WrapperOrderError(CHANGED_STATE.format(type(self).__name__))
        self._state = state
        return state

    def _current_state(self) -> Floats:
        if self._state is None:
            raise ResetNeededError(f"call reset() on {type(self).__name__} before step()")
        if self._core is not None and self._core.live_state is not self._seen:
            raise ResetNeededError(
                f"the environment was reset or stepped around {type(self).__name__}, which no "
                "longer knows its state: call reset() on the outermost wrapper"
            )
        return self._state
