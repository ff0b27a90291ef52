"""What a policy sees of the latent state."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from latent_envs.arrays import Floats, as_floats, require_finite
from latent_envs.errors import InvalidInputError
from latent_envs.models import LatentModel

Extra = Callable[[Floats], Any]


class LatentView:
    """z = E(x), followed by the values of ``extra``, and the space in which that lies."""

    def __init__(self, model: LatentModel, extra: Extra | None, inner_space: Any) -> None:
        if extra is not None and not callable(extra):
            raise InvalidInputError(f"extra must be a function of the state, got {extra!r}")
        self._model, self._extra = model, extra
        size = model.state_size
        if size is None and (model.state_from == "info" or not isinstance(inner_space, Box)):
            raise InvalidInputError(
                "the length of the state is unknown: give from_functions an example_state"
            )
        # Only the length of the answer matters here.
        probe = np.ones((1, size or inner_space.shape[0]))
        with np.errstate(all="ignore"):
            self._size = self._join(probe).shape[1]
        self.space = Box(-np.inf, np.inf, (self._size,), np.float64)

    def _join(self, states: Floats) -> Floats:
        latents = self._model.encode_rows(states)
        if self._extra is None:
            return latents
        if self._model.memory is not None:
            states = self._model.memory.measured(states)
        rows = [as_floats(self._extra(row.copy()), "the value of extra").ravel() for row in states]
        return np.hstack([latents, np.array(rows)])

    def __call__(self, states: Floats) -> Floats:
        """Observations for rows of states."""
        observations = self._join(states)
        if observations.shape[1] != self._size:
            raise InvalidInputError("extra must return the same number of values on every step")
        require_finite(observations, "the latent observation")
        return observations
