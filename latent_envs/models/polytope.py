"""Convex sets given by linear inequalities."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from latent_envs.arrays import Bools, Floats
from latent_envs.serialise import freeze_array, stored


@stored
@dataclass(frozen=True, eq=False)
class Polytope:
    """The points x with ``normals @ x <= offsets``.

    Args:
        normals: The outward normal of each face, ``(faces, n)``.
        offsets: The offset of each face, ``(faces,)``.
    """

    normals: Floats
    offsets: Floats

    def __post_init__(self) -> None:
        freeze_array(self, "offsets", (len(freeze_array(self, "normals", (None, None))),))

    @classmethod
    def box(cls, low: Floats, high: Floats) -> Self:
        """The box between two corners.

        Args:
            low: The low corner, ``(n,)``.
            high: The high corner, ``(n,)``.
        """
        axes = np.eye(len(low))
        return cls(np.vstack([axes, -axes]), np.concatenate([high, -low]))

    def contains(self, points: Floats) -> Bools:
        """Whether each point is inside.

        Args:
            points: Points ``(rows, n)``.
        """
        return np.asarray((points @ self.normals.T <= self.offsets).all(axis=-1))

    def bounds(self) -> tuple[Floats, Floats]:
        """The box that the faces normal to an axis give; infinite where there is none."""
        size = self.normals.shape[1]
        low, high = np.full(size, -np.inf), np.full(size, np.inf)
        for normal, offset in zip(self.normals, self.offsets, strict=True):
            axis = int(np.abs(normal).argmax())
            if np.count_nonzero(normal) == 1 and normal[axis] == 1.0:
                high[axis] = min(high[axis], offset)
            elif np.count_nonzero(normal) == 1 and normal[axis] == -1.0:
                low[axis] = max(low[axis], -offset)
        return low, high
