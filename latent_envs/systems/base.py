"""What every built-in system provides."""

import dataclasses
import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from latent_envs.arrays import Bools, Floats, as_number
from latent_envs.errors import InvalidInputError


@dataclasses.dataclass(frozen=True, kw_only=True)
class System(ABC):
    """A system's physical constants, as fields, and its equations."""

    env_id: ClassVar[str]
    state_names: ClassVar[tuple[str, ...]]
    action_size: ClassVar[int]
    disturbance_size: ClassVar[int]
    may_be_zero: ClassVar[tuple[str, ...]] = ("disturbance_bound",)

    dt: float = 0.02
    disturbance_bound: float

    def __post_init__(self) -> None:
        for name, value in self.constants.items():
            above = None if name in self.may_be_zero else 0.0
            number = as_number(value, name, above=above, at_least=0.0)
            # The equations multiply and divide a few constants, which must not overflow.
            if number and not 1e-30 <= number <= 1e30:
                raise InvalidInputError(f"{name} must lie between 1e-30 and 1e30, got {number:g}")
            object.__setattr__(self, name, number)

    @classmethod
    def from_constants(cls, **constants: Any) -> Self:
        """Build the system from users' keyword arguments."""
        known = [field.name for field in dataclasses.fields(cls)]
        for name in constants:
            if name not in known:
                raise InvalidInputError(
                    f"{cls.env_id} has no constant {name!r}; its constants are {', '.join(known)}"
                )
        return cls(**constants)

    @property
    def constants(self) -> dict[str, float]:
        return dataclasses.asdict(self)

    @property
    def state_size(self) -> int:
        return len(self.state_names)

    @property
    @abstractmethod
    def action_limit(self) -> float:
        """The bound on each input, rounded to float32 as the action space rounds it."""

    @property
    @abstractmethod
    def parameters(self) -> Floats:
        """The constants, in the order in which this system's kernels read them."""

    @abstractmethod
    def margin(self, states: Floats) -> Floats:
        """The distance of states ``(..., n)`` to the safe set's edge; negative outside."""

    @abstractmethod
    def sample_starts(self, rng: np.random.Generator, count: int) -> Floats:
        """Start states, ``(count, n)``."""

    @abstractmethod
    def sample_disturbances(self, rng: np.random.Generator, count: int) -> Floats:
        """Disturbances uniform within the bound, ``(count, disturbance_size)``."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class RegulatedSystem(System):
    """A system that rests at the origin under zero input, with a box as its safe set.

    Its step is a formula, so it can be started anywhere, linearised and proved things about.
    """

    start_radius: ClassVar[float]

    @property
    @abstractmethod
    def safe_limits(self) -> Floats:
        """Safe means ``abs(state) <= safe_limits``; a free coordinate has infinity."""

    @abstractmethod
    def formula(
        self, state: Sequence[Any], action: Sequence[Any], disturbance: Sequence[Any]
    ) -> Sequence[Any]:
        """The next state, entry by entry, for floats, arrays or the prover's symbols."""

    @abstractmethod
    def path_margins(self, state: Sequence[Any], following: Sequence[Any]) -> Sequence[Any]:
        """Terms whose least is a lower bound on the margin between two successive states."""

    @abstractmethod
    def explains(self, state: Floats, action: Floats, following: Floats, bound: float) -> bool:
        """Whether a disturbance of at most ``bound`` accounts for this step."""

    @abstractmethod
    def explains_batch(
        self, states: Floats, actions: Floats, following: Floats, bound: float
    ) -> Bools:
        """``explains`` for each row."""

    @property
    def start_corners(self) -> Floats:
        """The corners of the box of start states."""
        sides = (-self.start_radius, self.start_radius)
        return np.array(list(itertools.product(sides, repeat=self.state_size)))

    def step(self, states: Floats, actions: Floats, disturbances: Floats | None = None) -> Floats:
        """The next states ``(..., n)``. Actions are not clipped."""
        pushes = np.zeros(self.disturbance_size) if disturbances is None else disturbances
        entries = (list(np.moveaxis(array, -1, 0)) for array in (states, actions, pushes))
        return np.stack(self.formula(*entries), axis=-1)

    def linearise(self) -> tuple[Floats, Floats]:
        """A and B of x⁺ ≈ Ax + Bu at the origin, by the complex step."""
        size, step = self.state_size, 1e-20
        probes: Any = 1j * step * np.eye(size + self.action_size)
        jacobian = self.step(probes[:, :size], probes[:, size:]).imag.T / step
        return jacobian[:, :size], jacobian[:, size:]

    def margin(self, states: Floats) -> Floats:
        return np.asarray((self.safe_limits - np.abs(states)).min(axis=-1))

    def sample_starts(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.uniform(-self.start_radius, self.start_radius, (count, self.state_size))
