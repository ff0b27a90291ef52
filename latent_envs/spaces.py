"""Discrete actions and ``Dict`` observations as the flat vectors that models work on."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete

from latent_envs.arrays import Array, Floats, as_floats
from latent_envs.errors import InvalidInputError

# A smaller array of bytes is a table of numbers, and no picture.
_LEAST_SIDE = 8


def is_discrete(space: Any) -> bool:
    return isinstance(space, Discrete | MultiDiscrete)


def require_action_box(space: Any) -> Box:
    """Refuse an action space that a filter cannot work in."""
    if not isinstance(space, Box) or len(space.shape) != 1 or space.dtype not in ("f4", "f8"):
        raise InvalidInputError(
            f"the action space must be a one-dimensional Box of float32 or float64, got {space}"
        )
    if not space.is_bounded():
        raise InvalidInputError(f"the action space must have finite bounds, got {space}")
    return space


def _choices(space: Any) -> tuple[Array, Array]:
    """The first value of each entry of a discrete space, and how many values it has."""
    return np.ravel(space.start), np.ravel(space.n if isinstance(space, Discrete) else space.nvec)


def action_bounds(space: Any) -> tuple[Array, Array]:
    """The least and the largest action, in the space's own shape and dtype."""
    if isinstance(space, Box) and space.dtype.kind == "f":
        return space.low, space.high
    if isinstance(space, MultiBinary):
        return np.zeros(space.shape, space.dtype), np.ones(space.shape, space.dtype)
    if not is_discrete(space):
        raise InvalidInputError(
            "the actions must be a Box of floats, Discrete, MultiDiscrete or MultiBinary, "
            f"got {space}"
        )
    starts, counts = _choices(space)
    low, high = np.array([starts, starts + (counts - 1)], space.dtype)
    return low.reshape(space.shape), high.reshape(space.shape)


def are_choices(values: Floats, low: Array, high: Array) -> bool:
    """Whether these are whole numbers within the bounds."""
    return bool((values == np.rint(values).clip(low, high)).all())


def sendable(action: Array) -> Any:
    """A copy that an environment may keep. It may look a ``Discrete`` one up in a table."""
    return action.copy() if action.ndim else int(action)


class ActionCoding:
    """A vector holds an action's own numbers, from ``low`` to ``high``: one for ``Discrete``."""

    def __init__(self, space: Any) -> None:
        self.space, self.discrete = space, is_discrete(space)
        if not self.discrete:
            self.low, self.high = require_action_box(space).low, space.high
        elif len(space.shape) > 1:
            raise InvalidInputError(f"a MultiDiscrete space must be one-dimensional, got {space}")
        else:
            self.low, self.high = (end.ravel().astype(float) for end in action_bounds(space))

    @property
    def bounds(self) -> Floats:
        return np.array([self.low, self.high], float)

    @property
    def counts(self) -> Array:
        """How many values each entry of a discrete action can take."""
        return _choices(self.space)[1].astype(np.int64)

    @property
    def feature_size(self) -> int:
        """The length of an action in which each discrete entry is one-hot."""
        return int(self.counts.sum()) if self.discrete else len(self.low)

    def actions(self, vectors: Array) -> Array:
        """One vector or a batch, as new arrays of the space's shape and dtype."""
        shape = (*vectors.shape[:-1], *self.space.shape)
        return (
            (np.rint(vectors) if self.discrete else vectors).astype(self.space.dtype).reshape(shape)
        )

    sendable = staticmethod(sendable)

    def zeros(self, *batch: int) -> Array:
        """What stands for the action where none was taken."""
        return np.zeros((*batch, *self.space.shape), self.space.dtype)

    def vectors(self, action: Any, name: str, *, single: bool) -> Any:
        """Check one discrete action or a batch, and give vectors. Others are left as they are."""
        if not self.discrete:
            return action
        values = as_floats(action, name)
        if self.space.shape == () and values.ndim == (0 if single else 1):
            values = values[..., None]
        fits = values.ndim == (1 if single else 2) and values.shape[-1] == len(self.low)
        if not (fits and are_choices(values, self.low, self.high)):
            wanted = "be in" if single else "hold one member for each state of"
            raise InvalidInputError(f"{name} must {wanted} {self.space}, got {action!r}")
        return values

    def uniform(self, shares: Floats) -> Floats:
        """The vectors for numbers in [0, 1), which are uniform over the space if those are."""
        low = self.low.astype(float)
        steps = (self.high - low + self.discrete) * shares
        return np.asarray(low + (np.floor(steps) if self.discrete else steps))

    def extreme(self, shares: Floats) -> Array:
        """Likewise a corner of the box. Discrete values have no order, so any of them counts."""
        return (
            self.uniform(shares) if self.discrete else np.where(shares < 0.5, self.high, self.low)
        )


# A leaf of a Dict: its keys, its shape, and for a discrete one each entry's start and count.
Leaf = tuple[tuple[str, ...], tuple[int, ...], tuple[int, ...], tuple[int, ...]]


@dataclass(frozen=True)
class Layout:
    """Flattens a ``Dict`` as Gymnasium does, and batches of it too. A vector has no ``leaves``."""

    leaves: tuple[Leaf, ...] = ()

    @classmethod
    def of(cls, space: Any) -> "Layout":
        if isinstance(space, Dict) and (leaves := tuple(_leaves(space, ()))):
            return cls(leaves)
        if not (isinstance(space, Box) and len(space.shape) == 1):
            raise InvalidInputError(
                f"observations must be vectors in a one-dimensional Box, or a Dict, got {space}. "
                "Gymnasium's FlattenObservation makes such a Box. A recovery model also reads "
                "uint8 pictures, and whatever an encoder= turns into a vector."
            )
        return cls()

    @property
    def size(self) -> int:
        return sum(sum(counts) or int(np.prod(shape)) for _, shape, _, counts in self.leaves)

    @property
    def keeps_entries(self) -> bool:
        """Whether the vector holds the observation's own numbers."""
        return True

    def require_ready(self) -> None:
        """Raise an error if observations cannot be read yet."""

    def __call__(self, observation: Any) -> Any:
        """A dictionary as a vector, or as rows. Anything else is taken to be flat already."""
        if not (self.leaves and isinstance(observation, Mapping)):
            return observation
        parts = [_flat_leaf(observation, *leaf) for leaf in self.leaves]
        if len({part.shape[:-1] for part in parts}) > 1:
            raise InvalidInputError(
                "the entries of the observation hold batches of different sizes"
            )
        return np.concatenate(parts, axis=-1)


def leaves_of(space: Any) -> tuple[Leaf, ...]:
    """The leaves of a ``Dict``. Any other space is one leaf with no keys."""
    return tuple(_leaves(space, ()))


def pictures_in(space: Any) -> list[tuple[tuple[str, ...], tuple[int, ...]]]:
    """The keys and the shape of each ``uint8`` picture, grey or with channels, in a space."""
    if isinstance(space, Dict):
        found = ((key, pictures_in(part)) for key, part in space.items())
        return [((key, *keys), shape) for key, inner in found for keys, shape in inner]
    if not (isinstance(space, Box) and space.dtype == np.uint8 and len(space.shape) in (2, 3)):
        return []
    return [((), space.shape)] * (sorted(space.shape)[-2] >= _LEAST_SIDE)


def entry_at(observation: Any, keys: tuple[str, ...]) -> Any:
    for key in keys:
        if not isinstance(observation, Mapping) or key not in observation:
            raise InvalidInputError(f"the observation's entry {list(keys)} is missing")
        observation = observation[key]
    return observation


def row_of(batch: Any, index: int) -> Any:
    """One observation of a batch, which may be a dictionary of batches."""
    if isinstance(batch, Mapping):
        return {key: row_of(part, index) for key, part in batch.items()}
    return batch[index]


def _leaves(space: Any, keys: tuple[str, ...]) -> Iterator[Leaf]:
    if isinstance(space, Dict):
        for key, part in space.items():
            yield from _leaves(part, (*keys, key))
    elif is_discrete(space):
        starts, counts = _choices(space)
        yield keys, space.shape, tuple(starts.tolist()), tuple(counts.tolist())
    elif isinstance(space, Box | MultiBinary):
        yield keys, space.shape, (), ()
    else:
        raise InvalidInputError(
            f"the observation's entry {list(keys)} must hold numbers, not {space}"
        )


def _flat_leaf(
    value: Any,
    keys: tuple[str, ...],
    shape: tuple[int, ...],
    starts: tuple[int, ...],
    counts: tuple[int, ...],
) -> Floats:
    name = f"the observation's entry {list(keys)}"
    value = entry_at(value, keys)
    values = as_floats(value, name)
    batch = values.ndim - len(shape)
    if batch not in (0, 1) or values.shape[batch:] != shape:
        raise InvalidInputError(f"{name} must have shape {shape}, got shape {values.shape}")
    values = values.reshape(*values.shape[:batch], int(np.prod(shape)))
    if not counts:
        return values
    choices = np.concatenate(
        [start + np.arange(n) for start, n in zip(starts, counts, strict=True)]
    )
    one_hot = np.repeat(values, counts, axis=-1) == choices
    if (one_hot.sum(axis=-1) != len(counts)).any():
        raise InvalidInputError(f"{name} is outside its discrete space: {value!r}")
    return np.asarray(one_hot, np.float64)
