"""Pictures as small arrays of floats, and the convolutional network that reads those."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np

from latent_envs.arrays import Array, as_count
from latent_envs.errors import InvalidInputError
from latent_envs.serialise import freeze_array, read_only, stored
from latent_envs.spaces import entry_at

# A picture is shrunk to about this many pixels a side.
_SIDE = 64
# Each layer's windows are this many pixels apart.
STRIDE = 2
# The roughness of a picture of one colour, which keeps its logarithm finite.
_FLAT = 1e-6


@stored
@dataclass(frozen=True, kw_only=True)
class Camera:
    """Pictures of this ``shape``, at ``keys`` in a ``Dict``. Blocks of pixels are averaged."""

    keys: tuple[str, ...]
    shape: tuple[int, ...]
    channels_first: bool
    block: int

    def __post_init__(self) -> None:
        if len(self.shape) not in (2, 3) or as_count(self.block, "block") > 256:
            raise InvalidInputError(f"no camera shrinks {self.shape} by {self.block}")

    @classmethod
    def of(cls, keys: tuple[str, ...], shape: tuple[int, ...]) -> Self:
        """The channels are on the shorter of the first and the last axis."""
        first = len(shape) == 3 and shape[0] < shape[2]
        height, width = shape[1:] if first else shape[:2]
        block = min(max(round(math.sqrt(height * width) / _SIDE), 1), height, width)
        return cls(keys=keys, shape=shape, channels_first=first, block=block)

    @property
    def small_shape(self) -> tuple[int, int, int]:
        """The height, the width and the channels of a shrunk picture."""
        shape = (*self.shape[1:], self.shape[0]) if self.channels_first else (*self.shape, 1)
        return shape[0] // self.block, shape[1] // self.block, shape[2]

    def read(self, observation: Any) -> Array:
        """One picture, shrunk, as float32 in [0, 1]. It still shows moves of less than a block."""
        picture = np.asarray(entry_at(observation, self.keys))
        if picture.dtype != np.uint8 or picture.shape != self.shape:
            raise InvalidInputError(
                f"this model reads uint8 pictures of shape {self.shape}, got {picture.dtype} of "
                f"shape {picture.shape}"
            )
        (height, width, channels), block = self.small_shape, self.block
        picture = np.moveaxis(picture, 0, 2) if self.channels_first else np.atleast_3d(picture)
        if block > 1:
            picture = picture[: height * block, : width * block]
            # Sums are fast along the axis that is outermost in memory.
            turned = abs(picture.strides[1]) > abs(picture.strides[0])
            picture = picture.swapaxes(0, 1) if turned else picture
            for dtype in (np.uint16, np.uint32):
                rows = picture.reshape(-1, block, picture.shape[1], channels)
                picture = np.ascontiguousarray(rows.sum(axis=1, dtype=dtype).swapaxes(0, 1))
            picture = picture.swapaxes(0, 1) if turned else picture
        return picture.astype(np.float32, order="C") * np.float32(1.0 / (255 * block**2))

    @property
    def look_size(self) -> int:
        return self.small_shape[2] + 1

    @staticmethod
    def look(small: Array) -> Array:
        """How bright each channel of a shrunk picture is, and the logarithm of how rough it is."""
        pixels = small.reshape(-1, small.shape[2])
        brightness = np.ones(len(pixels), np.float32) @ pixels / len(pixels)
        edges = np.abs(small[1:] - small[:-1]).sum() + np.abs(small[:, 1:] - small[:, :-1]).sum()
        return np.append(brightness, math.log(_FLAT + edges / small.size))


@lru_cache(maxsize=32)
def moment_basis(height: int, width: int) -> Array:
    """Rows that give a map's mean, and its means weighted by the height and by the width."""
    down, across = np.meshgrid(np.linspace(-1, 1, height), np.linspace(-1, 1, width), indexing="ij")
    basis = np.array([np.ones_like(down), down, across], np.float32)
    return basis.reshape(3, -1) / np.float32(height * width)


@stored
@dataclass(frozen=True, kw_only=True, eq=False)
class Convolutions:
    """Layers with ReLU, whose maps are pooled to how much of each pattern there is, and where.

    Those moments move with an object, so they also hold for places that training never showed.
    The input is the shrunk picture less ``colour``. Each layer has a square window, a matrix of
    ``(window² · channels in, channels out)``, and a bias in its last row.
    """

    colour: Array
    layers: tuple[Array, ...]

    def __post_init__(self) -> None:
        channels = len(freeze_array(self, "colour", (None,), np.float32))
        for layer in self.layers:
            fits = layer.ndim == 2 and layer.dtype == np.float32 and np.isfinite(layer).all()
            if not (fits and _window(layer, channels) ** 2 * channels == len(layer) - 1 > 0):
                raise InvalidInputError(f"no layer of shape {layer.shape} reads {channels} maps")
            channels = layer.shape[1]
        object.__setattr__(self, "layers", read_only(tuple(self.layers)))

    @property
    def size(self) -> int:
        return 3 * (len(self.colour) + sum(layer.shape[1] for layer in self.layers))

    def fits(self, camera: Camera) -> bool:
        *sides, channels = camera.small_shape
        side, is_same = min(sides), channels == len(self.colour)
        for layer in self.layers:
            side, channels = (side - _window(layer, channels)) // STRIDE + 1, layer.shape[1]
        return is_same and side > 0

    def __call__(self, small: Array) -> Array:
        # With the channels first, NumPy's loops run along whole rows of pixels.
        maps = [np.ascontiguousarray(small.transpose(2, 0, 1)) - self.colour[:, None, None]]
        for layer in self.layers:
            patches = _patches(maps[-1], _window(layer, len(maps[-1])))
            sums = layer[:-1].T @ patches.reshape(len(layer) - 1, -1)
            sums += layer[-1][:, None]
            maps.append(np.maximum(sums, 0.0, out=sums).reshape(-1, *patches.shape[3:]))
        moments = [moment_basis(*one.shape[1:]) @ one.reshape(len(one), -1).T for one in maps]
        return np.concatenate(moments, axis=1).ravel()


def _patches(maps: Array, window: int) -> Array:
    """A view ``(window, window, channels, rows, columns)`` of contiguous maps."""
    (channels, *sides), (channel, row, column) = maps.shape, maps.strides
    shape = (window, window, channels, *((side - window) // STRIDE + 1 for side in sides))
    return np.ndarray(
        shape, maps.dtype, maps, 0, (row, column, channel, STRIDE * row, STRIDE * column)
    )


def _window(layer: Array, channels: int) -> int:
    return math.isqrt(max(len(layer) - 1, 0) // max(channels, 1))
