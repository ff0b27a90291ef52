"""How far a system's sensors may be off, and how late its actions arrive."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from latent_envs.arrays import Floats, as_count, as_floats
from latent_envs.errors import InvalidInputError
from latent_envs.serialise import stored

# The names under which environments and ``System.from_equations`` take it.
SENSING_ARGUMENTS = ("sensor_error", "delay")
LONGEST_DELAY = 1000


@stored
@dataclass(frozen=True)
class Sensing:
    """Each coordinate is off by at most its ``error``, and actions act ``delay`` steps late.

    ``error`` is empty if the sensors are exact.
    """

    error: tuple[float, ...] = ()
    delay: int = 0

    def __post_init__(self) -> None:
        bounds = as_floats(self.error, "sensor_error")
        if bounds.ndim != 1 or not ((bounds >= 0.0) & (bounds <= 1e30)).all():
            raise InvalidInputError(f"sensor_error must lie between 0 and 1e30, got {bounds}")
        if as_count(self.delay, "delay", at_least=0) > LONGEST_DELAY:
            raise InvalidInputError(f"delay must be at most {LONGEST_DELAY}, got {self.delay}")
        object.__setattr__(self, "error", tuple(bounds.tolist()) if bounds.any() else ())
        object.__setattr__(self, "delay", int(self.delay))

    @classmethod
    def of(cls, size: int, sensor_error: Any = 0.0, delay: Any = 0) -> "Sensing":
        """From users' arguments, for observations of this size."""
        bounds = as_floats(sensor_error, "sensor_error")
        if bounds.shape not in ((), (size,)) or isinstance(sensor_error, bool):
            raise InvalidInputError(
                f"sensor_error must be a number, or one for each of the {size} coordinates of the "
                f"observation, got {sensor_error!r}"
            )
        return cls(tuple(np.broadcast_to(bounds, size).tolist()), delay)

    def __bool__(self) -> bool:
        return bool(self.error or self.delay)

    def bounds(self, size: int) -> Floats:
        return np.array(self.error) if self.error else np.zeros(size)

    @property
    def sensor_error(self) -> float | tuple[float, ...]:
        """The error as a user would give it."""
        return self.error if len(set(self.error)) > 1 else max(self.error, default=0.0)

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that give an environment this sensing."""
        return {name: getattr(self, name) for name in SENSING_ARGUMENTS if getattr(self, name)}

    def __str__(self) -> str:
        given = " and ".join(f"{name}={value}" for name, value in self.arguments.items())
        return given or "exact sensors and no delay"

    def is_within(self, other: "Sensing") -> bool:
        """Whether a proof for the other covers this. A shorter delay is no easier to predict."""
        bounds = other.bounds(len(self.error))
        fits = not self.error or (len(bounds) == len(self.error) and (self.error <= bounds).all())
        return bool(fits and self.delay == other.delay)


EXACT = Sensing()
