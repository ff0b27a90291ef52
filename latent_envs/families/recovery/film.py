"""A run behind the filter, kept for the figure, since a file cannot build its environment again."""

from dataclasses import dataclass

import numpy as np

from latent_envs.arrays import Array, Floats
from latent_envs.serialise import freeze_array, stored


@stored
@dataclass(frozen=True, kw_only=True, eq=False)
class Film:
    """The barrier at each step, whether the filter stepped in, and the pictures at ``moments``."""

    values: Floats
    intervened: Array
    moments: Array
    pictures: Array

    def __post_init__(self) -> None:
        freeze_array(self, "intervened", freeze_array(self, "values", (None,)).shape, np.uint8)
        count = len(freeze_array(self, "moments", (None,), np.int64))
        freeze_array(self, "pictures", (count, None, None, None), np.uint8)
