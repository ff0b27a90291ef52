"""A linear model whose state is a measurement, and then the actions in flight."""

from dataclasses import dataclass

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.errors import InvalidInputError
from latent_envs.families.linear.model import LinearModel, PolytopeBarrier
from latent_envs.serialise import freeze_array, stored
from latent_envs.systems.sensing import EXACT


@stored
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SensedModel(LinearModel):
    """The linear family's filter serves it as it is. Only its claims differ."""

    family = "sensed"
    allows_for_sensing = True

    def __post_init__(self) -> None:
        super().__post_init__()
        system, memory = self.system, self.memory
        if system is None or system.equations is None or system.action_size != self.action_size:
            raise InvalidInputError("a SensedModel needs the equations of its system")
        if self.state_size != (system.state_size if memory is None else memory.full_size):
            raise InvalidInputError(f"a state of size {self.state_size} does not fit the system")

    def spread(self, rows: Floats) -> Floats:
        """The most that a sensor error can add to each row·z."""
        assert self.system is not None
        size = self.system.state_size
        return np.abs(rows @ self.encoder[:, :size]) @ (self.system.sensing or EXACT).bounds(size)


@stored
@dataclass(frozen=True, kw_only=True, eq=False)
class NestedBarrier(PolytopeBarrier):
    """A measurement is certified where normals·z ≤ 1.

    The filter keeps two sets of true states invariant: normals·z ≤ ``outer``, which holds every
    state behind a certified measurement, and normals·z ≤ ``inner``, whose measurements are all
    certified. ``true_margins`` bound the model's error on true states, face by face. The filter's
    ``margins`` also hold the sensor error, and the gap down to ``inner``.

    The backup may keep to a narrower ``backup_box``, where the smaller ``backup_margins`` hold.
    """

    inner: Floats
    outer: Floats
    true_margins: Floats
    backup_box: Floats | None = None
    backup_margins: Floats | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("inner", "outer", "true_margins"):
            freeze_array(self, name, self.margins.shape)
        if self.backup_box is not None or self.backup_margins is not None:
            freeze_array(self, "backup_box", (2, len(self.backup_gain)))
            freeze_array(self, "backup_margins", self.margins.shape)

    @property
    def leeway(self) -> float:
        return 2.0 * float(self.outer.max() - 1.0)
