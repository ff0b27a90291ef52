"""What makes a short vector of a picture, or of whatever a user's encoder reads."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from latent_envs.arrays import Array, Bools, Floats, as_count, as_floats
from latent_envs.errors import InvalidInputError, ModelMismatchError
from latent_envs.families.recovery.camera import Camera, Convolutions
from latent_envs.families.recovery.user_encoder import UserEncoder
from latent_envs.serialise import freeze_array, read_only, stored
from latent_envs.spaces import Layout, entry_at, row_of

# An encoder is the one of training if each feature is right to this share of its range, beside
# the rounding of float32 on another machine.
_SAME_SHARE, _ROUNDING = 1e-3, 2e-6
_MOST_PADDING = 2


@stored
@dataclass(frozen=True, kw_only=True, eq=False)
class Sight(Layout):
    """Turns an observation with these ``leaves`` into a measurement, which has four parts.

    1. The features: those of ``convolutions`` on the ``camera``'s picture, or else those of the
       user's encoder. With a ``readout``, they are multiplied by it; its last row is a bias.
    2. Beside ``convolutions``, the other entries of a ``Dict``.
    3. The picture's ``look``. No network reads it, and the certificate's domain bounds it.
    4. ``padding`` zeros, which keep the length of a state apart from an observation's.

    No file holds the user's encoder. It is known again by its ``answers`` to ``examples``, which
    hold a batch for each leaf.
    """

    camera: Camera | None = None
    convolutions: Convolutions | None = None
    examples: tuple[Array, ...] = ()
    answers: Floats | None = None
    readout: Floats | None = None
    padding: int = 0
    _encoder: UserEncoder | None = field(default=None, init=False, repr=False)

    # A ``Layout`` is compared by its leaves alone.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __post_init__(self) -> None:
        if as_count(self.padding, "padding", at_least=0) > _MOST_PADDING:
            raise InvalidInputError(f"no Sight needs a padding of {self.padding}")
        camera = self.camera
        if camera is not None and (camera.keys, camera.shape, (), ()) not in self.leaves:
            raise InvalidInputError("a Sight's camera must read one of its leaves")
        object.__setattr__(self, "examples", read_only(tuple(self.examples)))
        if self.convolutions is None:
            count = len(freeze_array(self, "answers", (None, None)))
            shapes = [(count, *leaf[1]) for leaf in self.leaves]
            is_whole = count > 0 and [part.shape for part in self.examples] == shapes
        else:
            is_whole = camera is not None and self.convolutions.fits(camera)
        if not (is_whole and self.leaves):
            raise InvalidInputError("a Sight needs a camera that fits, or an encoder's examples")
        if self.readout is not None:
            freeze_array(self, "readout", (self.feature_count + 1, None))

    @property
    def _others(self) -> Layout:
        keys = None if self.camera is None else self.camera.keys
        is_kept = self.convolutions is not None
        return Layout(tuple(leaf for leaf in self.leaves if is_kept and leaf[0] != keys))

    @property
    def feature_count(self) -> int:
        """How many features there are before the readout."""
        if self.convolutions is not None:
            return self.convolutions.size
        return 0 if self.answers is None else int(self.answers.shape[1])

    @property
    def size(self) -> int:
        return len(self.unread)

    @property
    def unread(self) -> Bools:
        """The entries of a measurement that say nothing of the state."""
        count = self.feature_count if self.readout is None else self.readout.shape[1]
        extra = self.padding + (0 if self.camera is None else self.camera.look_size)
        return np.repeat([False, True], [count + self._others.size, extra])

    @property
    def keeps_entries(self) -> bool:
        return False

    def with_encoder(self, encoder: Any) -> Self:
        """With the user's encoder, which must answer as it did in training."""
        if (known := self.answers) is None:
            raise InvalidInputError("this model has an encoder of its own, and takes no encoder=")
        examples = [self._example(row) for row in range(len(known))]
        function = UserEncoder(encoder, examples[0])
        answers = np.array([function(example) for example in examples])
        reach = _SAME_SHARE * np.ptp(known, axis=0) + _ROUNDING * np.abs(known).max()
        if answers.shape != known.shape or not (np.abs(answers - known) <= reach).all():
            raise ModelMismatchError(
                "this is not the encoder that the model was trained with: its features of "
                "stored observations differ"
            )
        sight = copy.copy(self)
        object.__setattr__(sight, "_encoder", function)
        return sight

    def _example(self, row: int) -> Any:
        whole: dict[str, Any] = {}
        for (keys, *_), part in zip(self.leaves, self.examples, strict=True):
            place, path = whole, ("", *keys)
            for key in path[:-1]:
                place = place.setdefault(key, {})
            place[path[-1]] = part[row]
        return whole[""]

    def require_ready(self) -> None:
        if self.convolutions is None and self._encoder is None:
            raise InvalidInputError(
                "this model was trained with an encoder of yours, which its file cannot hold: "
                "give it again, as load_model(path, encoder=...)"
            )

    def __call__(self, observation: Any) -> Any:
        """Measurements of one observation or a batch. Vectors of floats may be ones already."""
        keys, shape, *_ = self.leaves[0]
        if keys and not isinstance(observation, Mapping):
            return observation
        first = np.asarray(entry_at(observation, keys))
        batch = first.ndim - len(shape)
        if batch not in (0, 1) or first.shape[batch:] != shape:
            if not keys and first.dtype.kind == "f" and first.ndim <= 2:
                return observation
            raise InvalidInputError(
                f"this model reads observations of shape {shape}, got shape {first.shape}"
            )
        if not batch:
            return self._measure(observation if keys else first)
        rows = [
            self._measure(row_of(observation if keys else first, row)) for row in range(len(first))
        ]
        return np.array(rows).reshape(len(first), self.size)

    def _measure(self, observation: Any) -> Floats:
        self.require_ready()
        parts = [np.zeros(self.padding)]
        if self.camera is not None:
            parts.insert(0, self.camera.look(small := self.camera.read(observation)))
        if self._encoder is not None:
            features = self._encoder(observation)
        else:
            assert self.convolutions is not None
            features = self.convolutions(small)
            if len(self.leaves) > 1:
                parts.insert(0, self._others(observation))
        if self.readout is not None:
            features = features @ self.readout[:-1] + self.readout[-1]
        return as_floats(np.concatenate([features, *parts]), "the features")
