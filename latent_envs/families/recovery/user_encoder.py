"""Calling the frozen encoder that a user gave to ``train``."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from latent_envs.arrays import Floats, as_floats, require_finite
from latent_envs.errors import InvalidInputError
from latent_envs.policies import call, is_module


class UserEncoder:
    """A function of one observation, which gets a copy of it. ``example`` is one to try it on.

    A torch module is copied, and gets a tensor of floats; if it fails on that, a batch of one.
    """

    def __init__(self, function: Any, example: Any) -> None:
        if not callable(function):
            raise InvalidInputError(f"encoder must be a function or a module, got {function!r}")
        self._function, self._batched, self._size = function, False, -1
        if is_module(function):
            if isinstance(example, Mapping):
                raise InvalidInputError("a module cannot read a Dict: call it from a function")
            # Dropout, or further training, would change the features under the model.
            self._function = copy.deepcopy(function).eval()
            try:
                self(example)
            except InvalidInputError:
                self._batched = True
        answer = self(example)
        require_finite(answer, "the encoder's answer")
        if not len(answer) or not np.allclose(answer, self(example), rtol=1e-4, atol=1e-6):
            raise InvalidInputError(
                "the encoder must give one or more numbers, and the same ones each time that it "
                "reads the same observation"
            )
        self._size = len(answer)

    def __call__(self, observation: Any) -> Floats:
        seen = np.array(observation)[None] if self._batched else copy.deepcopy(observation)
        try:
            answer = call(self._function, seen)
        except Exception as error:
            raise InvalidInputError(
                f"the encoder failed on an observation: {type(error).__name__}: {error}"
            ) from error
        features = as_floats(answer, "the encoder's answer").flatten()
        if self._size not in (-1, len(features)):
            raise InvalidInputError(
                f"the encoder gave {len(features)} numbers, and before that {self._size}"
            )
        return features
