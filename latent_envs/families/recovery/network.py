"""A small ReLU network, held as arrays."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from latent_envs.arrays import Array
from latent_envs.errors import InvalidInputError
from latent_envs.serialise import freeze_array, stored


@stored
@dataclass(frozen=True, kw_only=True, eq=False)
class ReluNetwork:
    """Layers of these ``sizes``. ``weights`` has each one's matrix (in, out), then its bias."""

    sizes: Array
    weights: Array

    def __post_init__(self) -> None:
        sizes = freeze_array(self, "sizes", (None,), np.int64)
        if len(sizes) < 2 or (sizes < 1).any() or (sizes > 2**24).any():
            raise InvalidInputError(f"a network needs two or more positive sizes, got {sizes}")
        # The kernels index without checks, so this length is what keeps them in bounds.
        freeze_array(self, "weights", (int((sizes[:-1] + 1) @ sizes[1:]),), np.float32)

    @classmethod
    def from_torch(cls, layers: Any) -> Self:
        """From ``torch.nn.Linear`` layers that have a ReLU between them."""
        return cls.from_layers(
            (layer.weight.detach().numpy().T, layer.bias.detach().numpy()) for layer in layers
        )

    @classmethod
    def from_layers(cls, layers: Iterable[tuple[Array, Array]]) -> Self:
        pairs = list(layers)
        return cls(
            sizes=np.array([len(pairs[0][0]), *(len(bias) for _, bias in pairs)]),
            weights=np.concatenate([part.ravel() for pair in pairs for part in pair]),
        )

    @property
    def layers(self) -> list[tuple[Array, Array]]:
        pairs, start = [], 0
        for inputs, outputs in zip(self.sizes[:-1], self.sizes[1:], strict=True):
            block = self.weights[start : start + (inputs + 1) * outputs].reshape(-1, outputs)
            pairs.append((block[:-1], block[-1]))
            start += block.size
        return pairs

    @property
    def table(self) -> tuple[Array, Array]:
        """The form that the kernels take."""
        return self.weights, self.sizes
