"""A system that is made of a user's equations, held as data."""

import dataclasses
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from latent_envs.arrays import Array, Bools, Floats, as_count, as_rows, require_choice
from latent_envs.errors import InvalidInputError
from latent_envs.serialise import stored
from latent_envs.systems.base import BoundedStep, RegulatedSystem, Stepper, System
from latent_envs.systems.flow import Flow, enclose_flow, guess_speeds
from latent_envs.systems.integrator import advance_rows, explains_rows
from latent_envs.systems.sensing import SENSING_ARGUMENTS
from latent_envs.tracing.graph import Graph, require_graph
from latent_envs.tracing.symbolic import on_symbols
from latent_envs.tracing.terms import on_terms, record

MOST_STATES, MOST_SUBSTEPS = 64, 256
# A proof holds several copies of the equations for each substep.
MOST_STEP_OPERATIONS = 100_000

Vector = tuple[float, ...]
_BOXES = {"action": "the action box", "safe": "the safe set", "start": "the box of starts"}


def watched_coordinates(graph: Graph, low: Sequence[float], high: Sequence[float]) -> list[int]:
    """The coordinates that have a limit, or that move one which has, however indirectly."""
    size = len(graph.outputs)
    found = {i for i in range(size) if low[i] > -math.inf or high[i] < math.inf}
    for _ in range(size):
        found |= {j for i in found for j in graph.reads[i] if j < size}
    return sorted(found)


@stored
@dataclasses.dataclass(frozen=True, kw_only=True)
class TracedSystem(RegulatedSystem):
    """Build it with ``System.from_equations``. ``graph`` maps (x, u, d) to ẋ, or to x⁺."""

    env_id = "LatentEquations-v0"
    is_centred = False

    graph: Graph
    time: str
    substeps: int
    action_low: Vector
    action_high: Vector
    safe_low: Vector
    safe_high: Vector
    start_low: Vector
    start_high: Vector
    rest_state: Vector
    rest_action: Vector
    names: tuple[str, ...]

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice(self.time, ("continuous", "discrete"), "time")
        size = len(require_graph(self.graph, "the equation", None, None).outputs)
        for name in (*(f"{box}_{end}" for box in _BOXES for end in ("low", "high")), *_RESTS):
            value = getattr(self, name)
            length = len(self.action_low) if "action" in name else size
            valid = type(value) is tuple and [type(item) for item in value] == [float] * length
            if not (valid and length and (name[:4] == "safe" or np.isfinite(value).all())):
                raise InvalidInputError(
                    f"{name} must be {length} finite numbers, got {value!r:.80}"
                )
        for name, label in _BOXES.items():
            low, high = (np.array(getattr(self, f"{name}_{end}")) for end in ("low", "high"))
            if not (low <= high if name == "start" else low < high).all():
                raise InvalidInputError(f"{label} needs low below high, got {low} and {high}")
        if not np.array_equal(np.array(self.action_bounds, np.float32), self.action_bounds):
            raise InvalidInputError("the action box must have float32 bounds")
        if not self.watched:
            raise InvalidInputError("the safe set must limit at least one coordinate")
        if type(self.names) is not tuple or [type(name) for name in self.names] != [str] * size:
            raise InvalidInputError(f"state_names must be {size} strings, got {self.names!r:.80}")
        if self.disturbance_size < 0 or self.graph.inputs > 3 * MOST_STATES or size > MOST_STATES:
            raise InvalidInputError(
                f"the equation takes {self.graph.inputs} values, for {size} states and "
                f"{self.action_size} inputs: the limit is {MOST_STATES} states, and "
                f"{3 * MOST_STATES} values"
            )
        work = as_count(self.substeps, "substeps") * (len(self.graph.nodes) + size)
        if self.substeps > MOST_SUBSTEPS or work > MOST_STEP_OPERATIONS:
            raise InvalidInputError(
                f"a step has {self.substeps} substeps and {work:,} operations in all: the limits "
                f"are {MOST_SUBSTEPS} and {MOST_STEP_OPERATIONS:,}"
            )

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def state_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.names

    @property
    def action_size(self) -> int:  # type: ignore[override]
        return len(self.action_low)

    @property
    def disturbance_size(self) -> int:  # type: ignore[override]
        return self.graph.inputs - len(self.names) - self.action_size

    @property
    def constants(self) -> dict[str, float]:
        return {"dt": self.dt, "disturbance_bound": self.disturbance_bound}

    @property
    def changed_constants(self) -> dict[str, Any]:
        return {"system": self}

    def with_constants(self, **constants: Any) -> Self:
        """The same equations, with another ``dt``, ``disturbance_bound`` or sensing."""
        sensing = {name: constants.pop(name) for name in SENSING_ARGUMENTS if name in constants}
        for name in constants:
            require_choice(name, self.constants, "a constant of traced equations")
        changed = dataclasses.replace(self, **constants) if constants else self
        return changed.with_sensing(**sensing)

    def differences(self, other: System) -> list[str]:
        labels = {"time": "the equation", "substeps": "substeps"}
        labels |= {f"{box}_{end}": text for box, text in _BOXES.items() for end in ("low", "high")}
        changed = [text for key, text in labels.items() if vars(self)[key] != vars(other)[key]]
        changed += ["the equation"] * (self.graph.digest != vars(other)["graph"].digest)
        return [f"{text} differs from the model's" for text in dict.fromkeys(changed)]

    @property
    def action_limit(self) -> float:
        return float(np.abs(self.action_bounds).max())

    @property
    def action_bounds(self) -> tuple[Floats, Floats]:
        return np.array(self.action_low), np.array(self.action_high)

    @property
    def safe_bounds(self) -> tuple[Floats, Floats]:
        return np.array(self.safe_low), np.array(self.safe_high)

    @property
    def start_bounds(self) -> tuple[Floats, Floats]:
        return np.array(self.start_low), np.array(self.start_high)

    @property
    def operating_point(self) -> tuple[Floats, Floats]:
        return np.array(self.rest_state), np.array(self.rest_action)

    @property
    def safe_limits(self) -> Floats:
        raise InvalidInputError("this needs a system whose safe set is centred on the origin")

    @cached_property
    def watched(self) -> list[int]:
        return watched_coordinates(self.graph, self.safe_low, self.safe_high)

    @property
    def parameters(self) -> Floats:
        return self._parameters.copy()

    @cached_property
    def _parameters(self) -> Floats:
        pieces = self.substeps if self.time == "continuous" else 0
        header = [self.state_size, self.action_size, self.disturbance_size, pieces, self.dt]
        goal = [x if i in self.watched else math.inf for i, x in enumerate(self.rest_state)]
        boxes = (*self.safe_bounds, goal, *self.action_bounds)
        return np.concatenate([header, *boxes, self.graph.packed])

    def _move(self, states: Any, actions: Any, pushes: Any) -> tuple[Floats, Floats]:
        parts = [np.asarray(part, np.float64) for part in (states, actions, pushes)]
        sizes = (self.state_size, self.action_size, self.disturbance_size)
        if tuple(part.shape[-1:] for part in parts) != tuple((size,) for size in sizes):
            shapes = [part.shape for part in parts]
            raise InvalidInputError(f"x, u and d must have the sizes {sizes}, got shapes {shapes}")
        batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        rows = [
            np.array(np.broadcast_to(part, (*batch, size)), order="C").reshape(
                math.prod(batch), size
            )
            for part, size in zip(parts, sizes, strict=True)
        ]
        margins = advance_rows(self._parameters, *rows)
        return rows[0].reshape(*batch, sizes[0]), margins.reshape(*batch, 1)

    def step(self, states: Floats, actions: Floats, disturbances: Floats | None = None) -> Floats:
        pushes = np.zeros(self.disturbance_size) if disturbances is None else disturbances
        return self._move(states, actions, pushes)[0]

    def formula(
        self, state: Sequence[Any], action: Sequence[Any], disturbance: Sequence[Any]
    ) -> Sequence[Any]:
        raise InvalidInputError("traced equations have no formula for a step: use step or stepper")

    def linearise(self) -> tuple[Floats, Floats]:
        """By central differences, which also serve at a corner."""
        point, size = np.concatenate(self.operating_point), self.state_size
        steps = np.diag(1e-6 * (1.0 + np.abs(point)))
        ahead, behind = (self.step(*np.split(point + s * steps, [size], axis=1)) for s in (1, -1))
        slopes = (ahead - behind).T / (2.0 * np.diag(steps))
        return slopes[:, :size], slopes[:, size:]

    def explains_batch(
        self, states: Floats, actions: Floats, following: Floats, bound: float
    ) -> Bools:
        starts, ends = (
            as_rows(x, self.state_size, "a state", finite=False)[0] for x in (states, following)
        )
        sent = as_rows(actions, self.action_size, "an action", finite=False)[0]
        if not len(starts) == len(sent) == len(ends):
            raise InvalidInputError("give one action and one next state for each state")
        return explains_rows(self._parameters, starts, sent, ends, bound)

    @cached_property
    def _watched_graph(self) -> Graph:
        def watched_only(values: Any) -> list[Any]:
            rates = on_terms(self.graph, values)
            return [rates[i] if i in self.watched else 0.0 for i in range(self.state_size)]

        return record(watched_only, self.graph.inputs)

    def flow(self, state: Any, held: Any, low: Floats, high: Floats) -> Flow:
        """The path of the watched coordinates, from symbols in the box of a ``stepper``."""
        rate, timing = self._watched_graph, (self.dt, self.substeps)
        speeds = guess_speeds(rate, low, high, *timing)
        return enclose_flow(rate, list(state), list(held), *timing, speeds)

    def stepper(self, low: Floats, high: Floats) -> Stepper:
        """On symbols, the bounds hold for the exact solution and for the integrator's alike."""
        safe, rate = self.safe_bounds, self._watched_graph

        def step(states: Array, actions: Array, pushes: Array) -> BoundedStep:
            if states.dtype != object:
                following, margins = self._move(states, actions, pushes)
                return BoundedStep(following, margins, states[..., :0])
            held, conditions = [*actions, *pushes], list[Any]()
            if self.time == "discrete":
                corners = [list(states), on_symbols(rate, [*states, *held])]
            else:
                corners, _, _, conditions = self.flow(states, held, low, high)
            room = [
                sign * (corner[i] - limit)
                for sign, limits in zip((1.0, -1.0), safe, strict=True)
                for i, limit in enumerate(limits.tolist())
                for corner in corners
                if math.isfinite(limit)
            ]
            parts = (corners[-1], room, conditions)
            return BoundedStep(*(np.array(part, dtype=object) for part in parts))

        return step


_RESTS = ("rest_state", "rest_action")
