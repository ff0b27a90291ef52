"""What the vector wrappers share: the true states, followed through every kind of reset."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from latent_envs.arrays import Array, Bools, Floats, as_floats
from latent_envs.envs.vector_info import Info, VectorStep, put, require_running, rows_to_reset
from latent_envs.errors import InvalidInputError, ResetNeededError, WrapperOrderError
from latent_envs.models import ModelLike
from latent_envs.models.origin import layers
from latent_envs.wrappers.vector.binding import Stack, attach_all, stacks_of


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


class StateFollower(VectorWrapper):
    """Knows each sub-environment's true state, and whether its episode has ended."""

    state_from = "info"
    _state_size: int | None = None

    def __init__(self, env: Any) -> None:
        self._mode = require_vector(env, self)
        VectorWrapper.__init__(self, env)
        self._states: Floats | None = None
        self._ended = np.zeros(env.num_envs, dtype=bool)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        fresh = rows_to_reset(options, self.num_envs, started=self._states is not None)
        observations, info = self._reset_rows(fresh, seed, options)
        return self._on_reset(observations, info, fresh), info

    def _reset_rows(self, fresh: Bools, seed: Any, options: Info | None) -> tuple[Any, Info]:
        if options is not None and "reset_mask" in options:
            # Gymnasium insists on an array, and takes it out of the dictionary that it is given.
            options = {**options, "reset_mask": fresh.copy()}
        observations, info = self.env.reset(seed=seed, options=options)
        previous, self._states = self._states, None
        states = self._read_states(observations, info, fresh)
        self._states = states if previous is None else np.where(fresh[:, None], states, previous)
        self._ended = self._ended & ~fresh
        return observations, info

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
        return self._current_states()

    def _advance(self, actions: Any) -> tuple[VectorStep, Rows, Floats]:
        """Step the environment. Also return the states at which the steps ended."""
        result = observations, _, terminated, truncated, info = self.env.step(actions)
        self._states = None
        states = reached = self._read_states(observations, info, None)
        rows, ended = Rows(~self._ended, self._ended), np.logical_or(terminated, truncated)
        if self._mode is not AutoresetMode.SAME_STEP:
            self._ended = ended
        elif np.count_nonzero(ended):
            rows, reached = Rows(rows.stepped, ended, ended), states.copy()
            if self.state_from == "observation":
                reached[ended] = np.stack(info["final_obs"][ended])
            else:
                reached[ended] = self._read_states(None, info["final_info"], ended)[ended]
        self._states = states
        return result, rows, reached

    def _read_states(self, observations: Any, info: Info, rows: Bools | None) -> Floats:
        value = observations
        if self.state_from == "info":
            known = np.asarray(info.get("_state", "state" in info))
            if np.count_nonzero(~known if rows is None else ~known & rows):
                raise InvalidInputError(
                    'a sub-environment gives no info["state"]: add it, or pass '
                    'state_from="observation"'
                )
            value = info["state"]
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


class LatentVectorWrapper(StateFollower):
    """A vector wrapper with a model that fits every sub-environment."""

    role: ClassVar[str]

    def __init__(
        self, env: Any, model: ModelLike | None, state_from: str | None, allow_mismatch: bool
    ) -> None:
        super().__init__(env)
        stacks, self.allow_mismatch = stacks_of(env), allow_mismatch
        self.model, self.state_from = attach_all(
            stacks, model, state_from, self.role, allow_mismatch=allow_mismatch
        )
        self._state_size = self.model.state_size
        self._action_shape = (self.num_envs, self.model.action_size)
        self._inspect(stacks)

    def _inspect(self, stacks: list[Stack]) -> None:
        """Note what this wrapper needs to know about the layers under it."""
