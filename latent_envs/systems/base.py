"""What a system provides: its constants, its safe set and, where it has them, its equations."""

import dataclasses
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, cast

import gymnasium
import numpy as np
from gymnasium.spaces import Box

from latent_envs import registry
from latent_envs.arrays import ROUNDING, Array, Bools, Floats, as_number, require_choice
from latent_envs.errors import InvalidInputError
from latent_envs.serialise import stored
from latent_envs.systems.sensing import EXACT, SENSING_ARGUMENTS, Sensing

# The least margin that a proof leaves on a formula's path, which only stands for the true motion.
ROOM = 1e-3


class BoundedStep(NamedTuple):
    """A step of rows of floats, or of the prover's symbols.

    The path is safe if every margin is at least 0. That, and ``following``, hold only where every
    one of the ``conditions`` is at least 0.
    """

    following: Array
    margins: Array
    conditions: Array


# Takes states, actions and disturbances.
Stepper = Callable[[Array, Array, Array], BoundedStep]


@dataclasses.dataclass(frozen=True, kw_only=True)
class System(ABC):
    """A system's physical constants, as fields, and its equations.

    Args:
        dt: For how many seconds an action is held.
        disturbance_bound: The largest size of the disturbance.
        sensing: Its sensor error and delay; ``None`` if it has neither.
    """

    env_id: ClassVar[str]
    state_names: ClassVar[tuple[str, ...]]
    action_size: ClassVar[int]
    disturbance_size: ClassVar[int]
    may_be_zero: ClassVar[tuple[str, ...]] = ("disturbance_bound",)

    dt: float = 0.02
    disturbance_bound: float
    sensing: Sensing | None = None

    def __post_init__(self) -> None:
        for name, value in self.constants.items():
            above = None if name in self.may_be_zero else 0.0
            number = as_number(value, name, above=above, at_least=0.0)
            # The equations multiply and divide a few constants, which must not overflow.
            if number and not 1e-30 <= number <= 1e30:
                raise InvalidInputError(f"{name} must lie between 1e-30 and 1e30, got {number:g}")
            object.__setattr__(self, name, number)
        if not isinstance(self.sensing, Sensing | None):
            raise InvalidInputError(f"sensing comes from with_sensing, got {self.sensing!r}")
        if self.sensing and len(self.sensing.error) not in (0, self.observation_size):
            raise InvalidInputError(f"sensor_error must have {self.observation_size} entries")
        object.__setattr__(self, "sensing", self.sensing or None)

    @classmethod
    def from_constants(cls, **constants: Any) -> Self:
        """Build the system from users' keyword arguments.

        Args:
            **constants: Values of the fields, by name.
        """
        known = [field.name for field in dataclasses.fields(cls) if field.name != "sensing"]
        asked = set(SENSING_ARGUMENTS).intersection(constants).difference(known)
        sensing = {name: constants.pop(name) for name in asked}
        for name in constants:
            if name not in known:
                raise InvalidInputError(
                    f"{cls.env_id} has no constant {name!r}; its constants are {', '.join(known)}"
                )
        return cls(**constants).with_sensing(**sensing)

    def with_sensing(self, **changes: Any) -> Self:
        """The same system with another ``sensor_error`` or ``delay``.

        Args:
            **changes: The new values, by name.
        """
        for name in changes:
            require_choice(name, SENSING_ARGUMENTS, "an argument of with_sensing")
        if not changes:
            return self
        arguments = (self.sensing or EXACT).arguments | changes
        return dataclasses.replace(self, sensing=Sensing.of(self.observation_size, **arguments))

    @staticmethod
    def from_equations(
        equations: Callable[..., Any],
        *,
        dt: float,
        action_space: Box,
        safe: Mapping[int, tuple[float | None, float | None]],
        starts: Any,
        operating_point: Any = None,
        disturbance_size: int | None = None,
        disturbance_bound: float = 0.0,
        time: str = "continuous",
        substeps: int | None = None,
        state_names: Sequence[str] | None = None,
        sensor_error: Any = 0.0,
        delay: int = 0,
    ) -> "RegulatedSystem":
        """A system for ``make_env`` and ``train``, from its equations in plain NumPy.

        Examples:
            >>> from gymnasium.spaces import Box
            >>> from latent_envs import System
            >>> system = System.from_equations(
            ...     lambda x, u: [x[1], u[0]],
            ...     dt=0.1,
            ...     action_space=Box(-1, 1, (1,)),
            ...     safe={0: (None, 1.0)},
            ...     starts=([-0.1, -0.1], [0.1, 0.1]),
            ... )
            >>> system.step([0.0, 1.0], [0.0]).round(9).tolist()
            [0.1, 1.0]

        Args:
            equations: Maps the state x, the action u and the disturbance d to ẋ. With no
                disturbance it may leave d out. It is traced now, so later changes to the values
                that it reads have no effect. ``TracingError`` names what cannot be traced.
            dt: How long u and d are held.
            action_space: A bounded box of shape ``(m,)``. Its bounds are rounded to float32.
            safe: ``{index: (low, high)}`` on the state. Either bound may be ``None``.
            starts: The low and high corners of the box in which episodes start.
            operating_point: A state that some action holds at rest. By default it is one near the
                middle of the starts. The action is solved for.
            disturbance_size: The length of d; by default 1 if there is a bound, or else 0.
            disturbance_bound: The largest size of each entry of d.
            time: ``"continuous"``, or ``"discrete"`` if the equations give the next state.
            substeps: The Runge–Kutta steps in one ``dt``. More of them tighten a proof's bounds.
                By default they follow from the fastest time constant.
            state_names: A name for each coordinate, for figures and messages.
            sensor_error: How far a measured coordinate may be off: a number, or one for each.
            delay: How many steps after it is sent an action takes effect.
        """
        # Here, the local names are just the arguments.
        return cast(RegulatedSystem, registry.BUILDERS["equations"](**locals()))

    @classmethod
    def register(cls) -> None:
        """Let model files name this class, and make ``env_id`` run its equations.

        A system with an environment of its own registers that with Gymnasium first.
        """
        stored(cls)
        if cls.env_id not in gymnasium.registry:
            names = (f"latent_envs.envs.formula:Formula{kind}" for kind in ("Env", "VectorEnv"))
            registry.add_environment(cls.env_id, *names, system=cls.__name__)

    def make_env(self, **arguments: Any) -> gymnasium.Env[Any, Any]:
        """The registered environment with these constants. ``arguments`` go to ``gym.make``.

        Args:
            **arguments: Further arguments of the environment, such as ``disturbance`` or
                ``render_mode``.
        """
        return gymnasium.make(self.env_id, **{**self.changed_constants, **arguments})

    def make_vec(
        self, num_envs: int = 1, **arguments: Any
    ) -> gymnasium.vector.VectorEnv[Any, Any, Any]:
        """The native vector form of ``make_env``. ``arguments`` go to ``gym.make_vec``.

        Args:
            num_envs: How many copies run side by side.
            **arguments: Further arguments of the environment, such as ``disturbance`` or
                ``render_mode``.
        """
        return gymnasium.make_vec(self.env_id, num_envs, **{**self.changed_constants, **arguments})

    def differences(self, other: "System") -> list[str]:
        """How another system of this class differs from it, besides its ``constants``.

        Args:
            other: The system to compare with.
        """
        return []

    @property
    def equations(self) -> "RegulatedSystem | None":
        """The step as a formula, which can start from any state and be bounded over a box."""
        return None

    @property
    def changed_constants(self) -> dict[str, Any]:
        """The constants that differ from their defaults."""
        usual = {field.name: field.default for field in dataclasses.fields(self)}
        changed = {name: value for name, value in self.constants.items() if value != usual[name]}
        return changed | (self.sensing or EXACT).arguments

    @property
    def constants(self) -> dict[str, float]:
        return {name: item for name, item in dataclasses.asdict(self).items() if name != "sensing"}

    @property
    def state_size(self) -> int:
        return len(self.state_names)

    @property
    def observation_size(self) -> int:
        return self.state_size

    @property
    def resting_action(self) -> Floats:
        """What a delayed system gets until the first action arrives."""
        return np.zeros(self.action_size)

    @property
    @abstractmethod
    def action_limit(self) -> float:
        """The bound on each input, rounded to float32 as the action space rounds it."""

    @property
    def action_bounds(self) -> tuple[Floats, Floats]:
        """The low and high corners of the action box."""
        high = np.full(self.action_size, self.action_limit)
        return -high, high

    @property
    def parameters(self) -> Floats:
        """The constants, in the order in which this system's kernels read them."""
        return np.array(list(self.constants.values()))

    @abstractmethod
    def margin(self, states: Floats) -> Floats:
        """The distance of states ``(..., n)`` to the safe set's edge; negative outside.

        Args:
            states: True states ``(..., n)``.
        """

    @abstractmethod
    def sample_starts(self, rng: np.random.Generator, count: int) -> Floats:
        """Start states, ``(count, n)``.

        Args:
            rng: The source of random numbers.
            count: How many to draw.
        """

    def sample_disturbances(self, rng: np.random.Generator, count: int) -> Floats:
        """Disturbances uniform within the bound, ``(count, disturbance_size)``.

        Args:
            rng: The source of random numbers.
            count: How many to draw.
        """
        bound = self.disturbance_bound
        return rng.uniform(-bound, bound, (count, self.disturbance_size))


@dataclasses.dataclass(frozen=True, kw_only=True)
class RegulatedSystem(System):
    """A system with a point of rest, and a box as its safe set.

    Its step is a formula, so it can be started anywhere, linearised and proved things about.
    """

    start_radius: ClassVar[float]
    # Whether it rests at the origin under zero input, in the middle of all its boxes.
    is_centred: ClassVar[bool] = True

    @property
    @abstractmethod
    def safe_limits(self) -> Floats:
        """Safe means ``abs(state) <= safe_limits``; a free coordinate has infinity."""

    @abstractmethod
    def formula(
        self, state: Sequence[Any], action: Sequence[Any], disturbance: Sequence[Any]
    ) -> Sequence[Any]:
        """The next state, entry by entry, for floats, arrays or the prover's symbols.

        Args:
            state: One state ``(n,)``.
            action: One action ``(m,)``.
            disturbance: One disturbance ``(disturbance_size,)``.
        """

    @property
    def equations(self) -> Self:
        return self

    @property
    def safe_bounds(self) -> tuple[Floats, Floats]:
        """The low and high corners of the safe box."""
        return -self.safe_limits, self.safe_limits

    @property
    def start_bounds(self) -> tuple[Floats, Floats]:
        """The low and high corners of the box of start states."""
        high = np.full(self.state_size, self.start_radius)
        return -high, high

    @property
    def operating_point(self) -> tuple[Floats, Floats]:
        """The state of rest, and the action that holds it."""
        return np.zeros(self.state_size), np.zeros(self.action_size)

    @property
    def resting_action(self) -> Floats:
        return self.operating_point[1]

    @property
    def watched(self) -> list[int]:
        """The coordinates on which safety may depend. The others move none of these."""
        return list(range(self.state_size))

    def stepper(self, low: Floats, high: Floats) -> Stepper:
        """The step as claims use it, within a box of states, actions and disturbances.

        Args:
            low: The box's low corner, ``(n + m + disturbance_size,)``.
            high: Its high corner, in the same shape.
        """

        def step(states: Array, actions: Array, pushes: Array) -> BoundedStep:
            following = self.step(states, actions, pushes)
            ends = (list(np.moveaxis(array, -1, 0)) for array in (states, following))
            margins = np.stack(self.path_margins(*ends), axis=-1) - ROOM
            return BoundedStep(following, margins, states[..., :0])

        return step

    def path_margins(self, state: Sequence[Any], following: Sequence[Any]) -> Sequence[Any]:
        """Terms whose least is a lower bound on the margin between two successive states.

        By default the path is the straight line between them.

        Args:
            state: One state ``(n,)``.
            following: The state after the step, in the shape of the one before it.
        """
        return [
            limit + sign * point[index]
            for index, limit in enumerate(self.safe_limits.tolist())
            for point in (state, following)
            for sign in (-1.0, 1.0)
            if limit < np.inf
        ]

    def explains(self, state: Floats, action: Floats, following: Floats, bound: float) -> bool:
        """Whether a disturbance of at most ``bound`` accounts for this step.

        Args:
            state: One state ``(n,)``.
            action: One action ``(m,)``.
            following: The state after the step, in the shape of the one before it.
            bound: The largest size of the disturbance.
        """
        return bool(self.explains_batch(state[None], action[None], following[None], bound)[0])

    def explains_batch(
        self, states: Floats, actions: Floats, following: Floats, bound: float
    ) -> Bools:
        """``explains`` for each row. By default, Gauss–Newton steps look for the disturbance.

        Args:
            states: True states ``(rows, n)``.
            actions: An action for each state, ``(rows, m)``.
            following: The state after the step, in the shape of the one before it.
            bound: The largest size of the disturbance.
        """
        applied = np.clip(actions.astype(np.float64), -self.action_limit, self.action_limit)
        pushes = np.zeros((len(states), self.disturbance_size))
        for _ in range(8):
            reached = self.step(states, applied, pushes)
            explained = np.linalg.norm(following - reached, axis=1) <= ROUNDING
            if explained.all() or not bound:
                break
            nudges = 1e-4 * bound * np.eye(self.disturbance_size)
            moves = np.stack([self.step(states, applied, pushes + n) - reached for n in nudges], -1)
            shares = np.linalg.pinv(np.nan_to_num(moves)) @ (following - reached)[..., None]
            pushes = np.clip(pushes + shares[..., 0] @ nudges, -bound, bound)
        return np.asarray(explained)

    @property
    def start_corners(self) -> Floats:
        """The corners of the box of start states."""
        return np.array(list(itertools.product(*zip(*self.start_bounds, strict=True))))

    def step(self, states: Floats, actions: Floats, disturbances: Floats | None = None) -> Floats:
        """The next states ``(..., n)``. Actions are not clipped.

        Args:
            states: States ``(..., n)``.
            actions: Actions ``(..., m)``.
            disturbances: Disturbances ``(..., disturbance_size)``. By default there is none.
        """
        pushes = np.zeros(self.disturbance_size) if disturbances is None else disturbances
        entries = (list(np.moveaxis(array, -1, 0)) for array in (states, actions, pushes))
        return np.stack(self.formula(*entries), axis=-1)

    def linearise(self) -> tuple[Floats, Floats]:
        """A and B of x⁺ ≈ Ax + Bu about the operating point, by the complex step."""
        size, step = self.state_size, 1e-20
        probes: Any = 1j * step * np.eye(size + self.action_size)
        jacobian = self.step(probes[:, :size], probes[:, size:]).imag.T / step
        return jacobian[:, :size], jacobian[:, size:]

    def margin(self, states: Floats) -> Floats:
        low, high = self.safe_bounds
        return np.asarray(np.minimum(states - low, high - states).min(axis=-1))

    def sample_starts(self, rng: np.random.Generator, count: int) -> Floats:
        # These are the numbers of ``rng.uniform``, which is slow for arrays of bounds.
        low, high = self.start_bounds
        return np.asarray(low + (high - low) * rng.random((count, len(low))))
