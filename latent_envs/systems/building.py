"""From the arguments of ``System.from_equations`` to a system."""

import inspect
import math
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from latent_envs.arrays import Floats, as_count, as_floats, as_number, as_rows, as_vector
from latent_envs.errors import InvalidInputError
from latent_envs.spaces import require_action_box
from latent_envs.systems.flow import in_box
from latent_envs.systems.sensing import Sensing
from latent_envs.systems.traced import MOST_SUBSTEPS, TracedSystem, watched_coordinates
from latent_envs.tracing.calculus import jacobian
from latent_envs.tracing.graph import Graph, require_graph
from latent_envs.tracing.memory import Memory
from latent_envs.tracing.rebinding import require_same, traceable
from latent_envs.tracing.terms import record

_NAME = "the equation"
_TRIALS = 300
Box = tuple[Floats, Floats]


def build_system(
    equations: Callable[..., Any], *, time: str, dt: float, substeps: int | None, **given: Any
) -> TracedSystem:
    space, dt = require_action_box(given["action_space"]), as_number(dt, "dt", above=0.0)
    low, high = np.array([space.low, space.high], np.float32).astype(float)
    actions: Box = low, high
    bound = as_number(given["disturbance_bound"], "disturbance_bound", at_least=0.0)
    pushes = int(bound > 0.0) if given["disturbance_size"] is None else given["disturbance_size"]
    pushes = as_count(pushes, "disturbance_size", at_least=int(bound > 0.0))
    starts = _corners(given["starts"])
    size = len(starts[0])
    safe = _safe_box(given["safe"], size)
    if (starts[0] < safe[0]).any() or (starts[1] > safe[1]).any():
        raise InvalidInputError(f"the starts, from {starts[0]} to {starts[1]}, are not all safe")

    function = _with_three_arguments(equations, pushes)
    memory = Memory({_NAME: equations})
    graph = record(function(traceable(equations, _NAME)), size, len(actions[0]), pushes)
    if len(graph.outputs) != size:
        raise InvalidInputError(
            f"{_NAME} gives {len(graph.outputs)} values, but the starts have {size} coordinates"
        )
    require_graph(graph, _NAME, None, size)
    rng, reach = np.random.default_rng(0), np.full(pushes, bound)
    held = actions, (-reach, reach)
    rows = [rng.uniform(a, b, (8, len(a))) for a, b in (starts, *held)]
    require_same(graph, function(equations), _NAME, *rows)
    # A wall or a saturation may act only far from the starts.
    rows = [_all_over(rng, starts, safe), *(in_box(rng, _TRIALS, *box) for box in held)]
    is_defined = np.isfinite(graph(*rows)).all(axis=1)
    require_same(graph, function(equations), _NAME, *(part[is_defined] for part in rows))
    memory.require_unchanged()

    state = (starts[0] + starts[1]) / 2.0
    if given["operating_point"] is not None:
        state = as_vector(given["operating_point"], size, "operating_point")
    if (state <= safe[0]).any() or (state >= safe[1]).any():
        raise InvalidInputError(f"the operating point {state} is not inside the safe set")
    watched = watched_coordinates(graph, *(end.tolist() for end in safe))
    state, action = _rest(graph, time, state, actions, watched, given["operating_point"] is None)
    if substeps is None:
        around = [np.where(np.isfinite(a), a, b) for a, b in zip(safe, starts, strict=True)]
        ends = (np.concatenate(end) for end in zip(around, actions, (-reach, reach), strict=True))
        points = _spread_out(graph, dt, in_box(rng, 200, *ends), safe)
        substeps = _substeps(graph, dt, points) if time == "continuous" else 1
    names, sensing = given["state_names"], Sensing.of(size, given["sensor_error"], given["delay"])
    vectors: dict[str, Any] = {"rest_state": state, "rest_action": action}
    for name, box in (("action", actions), ("safe", safe), ("start", starts)):
        vectors |= {f"{name}_low": box[0], f"{name}_high": box[1]}
    return TracedSystem(
        graph=graph,
        time=time,
        dt=dt,
        substeps=as_count(substeps, "substeps"),
        disturbance_bound=bound,
        sensing=sensing,
        names=tuple(f"x[{i}]" for i in range(size)) if names is None else tuple(names),
        **{name: tuple(vector.tolist()) for name, vector in vectors.items()},
    )


def _with_three_arguments(equations: Any, pushes: int) -> Callable[[Any], Callable[..., Any]]:
    """What makes a function of (x, u, d) of the equation, which may leave out an empty d."""
    if not callable(equations):
        raise InvalidInputError(f"the equations must be a function, got {equations!r}")
    try:
        if not pushes:
            inspect.signature(equations).bind(0, 0)
            return lambda function: lambda x, u, d: function(x, u)
    except (TypeError, ValueError):
        pass
    return lambda function: function


def _all_over(rng: np.random.Generator, starts: Box, safe: Box) -> Floats:
    """States throughout the safe box, and at many distances from the starts."""
    middle, shape = (starts[0] + starts[1]) / 2.0, (_TRIALS, len(starts[0]))
    reach = np.maximum(np.abs(starts).max(axis=0), 1.0)
    far = middle + reach * rng.normal(size=shape) * 10.0 ** rng.uniform(-1.0, 1.5, shape)
    low, high = np.where(np.isfinite(safe), safe, [middle - 3.0 * reach, middle + 3.0 * reach])
    within = low + (high - low) * rng.random(shape)
    return np.asarray(np.where(rng.random((_TRIALS, 1)) < 0.5, far, within))


def _corners(starts: Any) -> Box:
    corners, single = as_rows(starts, None, "starts")
    if single or len(corners) != 2 or not corners.size or (corners[0] > corners[1]).any():
        raise InvalidInputError(f"starts must be the low and high corners of a box, got {starts!r}")
    return corners[0], corners[1]


def _safe_box(safe: Any, size: int) -> Box:
    form = f"safe must be {{index: (low, high)}} with indices from 0 to {size - 1}, got {safe!r}"
    if not isinstance(safe, Mapping):
        raise InvalidInputError(form)
    box = np.tile([-np.inf, np.inf], (size, 1))
    for index, ends in safe.items():
        is_pair = isinstance(ends, tuple | list | np.ndarray) and len(ends) == 2
        if not (isinstance(index, Integral) and 0 <= int(index) < size and is_pair):
            raise InvalidInputError(form)
        filled = [own if end is None else end for end, own in zip(ends, box[index], strict=True)]
        box[index] = as_floats(filled, f"safe[{index}]")
    if not (box[:, 0] < box[:, 1]).all() or np.isinf(box).all():
        raise InvalidInputError(f"safe needs at least one limit, and low below high, got {safe!r}")
    return box[:, 0], box[:, 1]


def _rest(
    graph: Graph, time: str, state: Floats, actions: Box, watched: list[int], may_move: bool
) -> Box:
    """The state and the action that come nearest to rest. Training checks how near that is."""
    size, (low, high) = len(state), actions
    calm = np.zeros((1, graph.inputs - size - len(low)))

    def drift(point: Floats) -> Floats:
        rates = graph(point[None], calm)[0] - (point[:size] if time == "discrete" else 0.0)
        return np.asarray(rates[watched])

    point = np.concatenate([state, (low + high) / 2.0])
    if not np.isfinite(drift(point)).all():
        raise InvalidInputError(f"{_NAME} is not finite at the operating point {state}")
    free = np.full(size, np.inf)
    ends = np.concatenate([-free, low]), np.concatenate([free, high])
    for first in (size, 0)[: 1 + may_move]:
        if np.abs(drift(point)).max() > 1e-9:
            point[first:] = least_squares(
                lambda rest, first=first: drift(np.concatenate([point[:first], rest])),
                point[first:],
                bounds=(ends[0][first:], ends[1][first:]),
                **dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14),
            ).x
    point = point.round(12) + 0.0
    return point[:size], point[size:]


def _spread_out(graph: Graph, dt: float, points: Floats, safe: Box) -> Floats:
    """Let each point drift for a while, as long as it is safe, so that speeds build up."""
    states = points[:, : len(safe[0])]
    for _ in range(100):
        following = states + 0.1 * dt * graph(points)
        kept = ((safe[0] <= following) & (following <= safe[1]) & (abs(following) < 1e9)).all(
            axis=1
        )
        states[kept] = following[kept]
    return points


def _substeps(graph: Graph, dt: float, points: Floats) -> int:
    """Enough that a substep is a small share of the fastest time constant."""
    size = len(graph.outputs)
    slopes = np.nan_to_num(np.abs(jacobian(graph, size)(points)), nan=0.0, posinf=0.0)
    rates = np.abs(np.linalg.eigvals(slopes.reshape(-1, size, size))).max(axis=1)
    pace = min(dt * float(np.quantile(rates, 0.9)), 20.0)
    # The bounds on a step widen like e^pace, which shorter substeps make up for.
    return min(max(8, math.ceil(12.0 * pace * math.exp(max(pace - 1.0, 0.0) / 2.0))), MOST_SUBSTEPS)
