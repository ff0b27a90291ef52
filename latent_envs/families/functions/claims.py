"""A hand-written barrier certificate, as inequalities about a true system.

The filter sends an action only if h(ẑ(τ)) ≥ (1 − ατ)·h + Lγτ on the model's own path ẑ. If the true
E(x(τ)) is within γτ of that, and the slope of h between the two is at most L, then h stays at least
0. A discrete model has one τ, which is 1. Each claim takes the prover's symbols.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from latent_envs.arrays import ROUNDING, Array, Floats
from latent_envs.errors import InvalidInputError
from latent_envs.families.functions.rule import field_of, slopes_of
from latent_envs.families.functions.traced import (
    HOLD_INSTANTS,
    IMPLIED,
    TracedModel,
    TracedScalars,
)
from latent_envs.models import Certificate
from latent_envs.prover import affine, enclose, maximum, minimum
from latent_envs.systems.base import RegulatedSystem
from latent_envs.systems.flow import Flow, enclose_flow, guess_speeds
from latent_envs.systems.traced import MOST_STEP_OPERATIONS, TracedSystem
from latent_envs.tracing.calculus import directional
from latent_envs.tracing.graph import Graph
from latent_envs.tracing.slopes import steepest_slopes
from latent_envs.tracing.symbolic import on_symbols
from latent_envs.tracing.terms import on_terms, record

SAFE = "every state of the set is safe"
PATH = "a filtered step is safe between its samples"
ERROR = "the model error is at most γ"
SLOPE = "no barrier's slope is above L"
EXISTS = "some action meets the condition at every state of the set"
STAYS = "a filtered step stays in the domain"

# A step may lose α·L·DEPTH of h to rounding, which lets an exact model have γ = 0. Then h stays
# above −L·DEPTH, and such states must cost nothing.
DEPTH = 0.1 * ROUNDING
# The filter also counts a state within ROUNDING of the set. It may be unsafe by this much.
_FRINGE = 100.0 * ROUNDING
# A derived part may have any slope, as long as it has one.
_STEEPEST = 1e30

Symbols = list[Any]


class Claim(NamedTuple):
    """On the box, ``terms`` gives premises, goals, and the conditions of the bounds on a step."""

    name: str
    terms: Callable[[Array], tuple[Symbols, Symbols, Symbols]]
    low: Floats
    high: Floats


def _length(vector: Sequence[Any]) -> Any:
    return abs(vector[0]) if len(vector) == 1 else np.sqrt(sum(item * item for item in vector))


def _less(first: Sequence[Any], second: Sequence[Any]) -> Symbols:
    return [a - b for a, b in zip(first, second, strict=True)]


class Claims:
    """For states from ``low`` to ``high``. ``system`` must watch all that the model reads."""

    def __init__(
        self,
        model: TracedModel,
        certificate: Certificate,
        system: RegulatedSystem,
        low: Floats,
        high: Floats,
    ) -> None:
        function = certificate.function
        assert isinstance(function, TracedScalars)
        self._model, self._certificate, self._system = model, certificate, system
        self._values, self._groups, self._field = function.graph, function.groups, field_of(model)
        self._is_flow = isinstance(system, TracedSystem) and system.time == "continuous"
        self._is_static = isinstance(system, TracedSystem) and not self._is_flow
        self._pieces = vars(system)["substeps"] if self._is_flow else HOLD_INSTANTS
        graphs = (model.encoder, self._values, self._field)
        work = sum(len(graph.nodes) for graph in graphs) * (self._pieces if model.dt else 1)
        if work > MOST_STEP_OPERATIONS:
            raise InvalidInputError(
                f"a step of this model has {work:,} operations in all, and the limit for a proof "
                f"is {MOST_STEP_OPERATIONS:,}"
            )
        self._slopes, self._span = slopes_of(self._values), model.dt or 1.0
        push, actions = np.full(system.disturbance_size, system.disturbance_bound), model.action_box
        self.low, self.high = (
            np.concatenate(end) for end in zip((low, high), actions, (-push, push), strict=True)
        )
        self._size = model.state_size
        self._stepper = system.stepper(self.low, self.high)
        if model.dt:
            latents = enclose(partial(on_symbols, model.encoder), low, high)
            ends = zip(np.nan_to_num(latents).clip(-1e9, 1e9), (low, high), actions, strict=True)
            around = [np.concatenate(end) for end in ends]
            self._speeds = guess_speeds(self._field, around[0], around[1], model.dt, self._pieces)
        self._members = [record(partial(self._member, j), self._size) for j in self._parts]

    @property
    def _parts(self) -> range:
        return range(len(self._values.outputs))

    def _member(self, part: int, state: Any) -> Any:
        """At least 0 wherever the filter may count the state as inside, or a step may lead."""
        z = on_terms(self._model.encoder, state)
        slope = on_terms(self._slopes, z)[part] + self._certificate.lipschitz
        return on_terms(self._values, z)[part] + 2.0 * ROUNDING * slope

    @property
    def guards(self) -> list[Callable[[Array], Any]]:
        """The premises that all claims share, each alone."""
        return [partial(self._on_state, graph) for graph in self._members]

    def _on_state(self, graph: Graph, point: Array) -> Any:
        return on_symbols(graph, list(point[: self._size]))[0]

    def _inside(self, point: Array) -> Symbols:
        return [guard(point) for guard in self.guards]

    def _split(self, point: Array) -> list[Array]:
        return np.split(point, [self._size, self._size + self._model.action_size])

    def _encode(self, state: Any) -> Symbols:
        return on_symbols(self._model.encoder, state)

    def _predict(self, state: Array, action: Any) -> Flow:
        """The model's path. A discrete one is a single point, which is also its tube."""
        z, held = self._encode(state), [*state, *action]
        if self._model.dt:
            return enclose_flow(self._field, z, held, self._span, self._pieces, self._speeds)
        following = on_symbols(self._field, [*z, *held])
        return Flow([z, following], [following], [], [])

    def _floors(self, values: Symbols) -> Symbols:
        if self._groups is None:
            return values
        pairs = list(zip(values, self._groups, strict=True))
        return [
            minimum(value, 0.0)
            if group == IMPLIED
            else reduce(minimum, [item for item, own in pairs if own == group])
            for value, group in pairs
        ]

    def _passes(self, path: Flow, room: float = ROUNDING) -> Symbols:
        """What holds at the end of the step, for every action that the filter covers."""
        certificate, span = self._certificate, self._span
        now, later = (on_symbols(self._values, path.corners[i]) for i in (0, -1))
        kept, margin = 1.0 - certificate.rate * span, certificate.gamma * span - room
        return [
            value - kept * floor - certificate.lipschitz * margin
            for value, floor in zip(later, self._floors(now), strict=True)
        ]

    def _around(self, tube: Symbols) -> Symbols:
        """The slopes between the model's path and the true one."""
        reach = self._certificate.gamma * self._span + ROUNDING
        near = [item.give_or_take(reach) for item in tube]
        # Slopes bound a change only where h is defined and does not jump, which this asks for.
        on_symbols(self._values, near)
        return on_symbols(self._slopes, near)

    def _over_states(self, name: str, terms: Any) -> Claim:
        return Claim(name, terms, self.low[: self._size], self.high[: self._size])

    def safety(self, *, between: bool) -> list[Claim]:
        """Of the set's states, or of the path ``between`` two where the barrier says nothing."""

        def terms(is_fringe: bool, point: Array) -> tuple[Symbols, Symbols, Symbols]:
            state, depth = point[: self._size], DEPTH * self._certificate.lipschitz
            premises = self._inside(point)
            if not is_fringe:
                premises += [h + depth for h in on_symbols(self._values, self._encode(state))]
            ends = zip((1.0, -1.0), self._system.safe_bounds, strict=True)
            margins = [
                sign * (x - limit)
                for sign, limits in ends
                for x, limit in zip(state, limits.tolist(), strict=True)
                if abs(limit) < np.inf
            ]
            if between:
                premises += self._passes(self._predict(*self._split(point)[:2]), DEPTH)
                margins = list(self._stepper(*self._split(point)).margins)
            return premises, [m + (_FRINGE if is_fringe else 0.9 * ROUNDING) for m in margins], []

        both = [partial(terms, is_fringe) for is_fringe in (True, False)]
        if not between:
            return [self._over_states(SAFE, item) for item in both]
        is_covered = self._is_static or (self._is_flow and self._model.dt)
        return [] if is_covered else [Claim(PATH, item, self.low, self.high) for item in both]

    def _rounding(self, states: Floats) -> float:
        """How much of h the filter's own arithmetic may lose at these states, as a distance."""

        def values(point: Array) -> Symbols:
            state, action, _ = self._split(point)
            ends = [self._encode(state)] if self._model.dt else self._predict(state, action).corners
            return [h for z in ends for h in on_symbols(self._values, z)]

        points = np.hstack([states, np.tile(self.high[self._size :], (len(states), 1))])
        least, most = enclose(values, points, points)
        widths = (most - least)[np.isfinite(most - least)]
        return float(widths.max(initial=0.0)) / self._certificate.lipschitz

    def error(self, states: Floats) -> Claim:
        """It covers every action, so the other claims can rely on the conditions of the bounds."""
        certificate, span, system = self._certificate, self._span, self._system
        leeway = 0.9 * DEPTH * certificate.rate * span - 2.0 * self._rounding(states)

        def at_the_end(point: Array) -> tuple[Symbols, Symbols, Symbols]:
            step, path = self._stepper(*self._split(point)), self._predict(*self._split(point)[:2])
            miss = _length(_less(self._encode(step.following), path.corners[-1]))
            goal = certificate.gamma * span + leeway - miss
            return self._inside(point), [goal], [*step.conditions, *path.conditions]

        def all_along(point: Array) -> tuple[Symbols, Symbols, Symbols]:
            # On each piece the error is a parabola, and a norm is convex: its control points do.
            assert isinstance(system, TracedSystem)
            state, turn = point[: self._size], directional(self._model.encoder, self._size)
            true = system.flow(state, point[self._size :], self.low, self.high)
            path, goals = self._predict(*self._split(point)[:2]), []
            for index, moves in enumerate(zip(true.moves, path.moves, strict=True)):
                start, tube = index - index % 2, true.tubes[index // 2]
                self._encode(tube)  # E must be defined on the way, and must not jump.
                miss = _less(on_symbols(turn, [*tube, *moves[0]]), moves[1])
                if start:
                    miss = _less(
                        miss, _less(path.corners[start], self._encode(true.corners[start]))
                    )
                time = span * (index + 1) / len(true.moves)
                goals.append(certificate.gamma * time + leeway - _length(miss))
            return self._inside(point), goals, [*true.conditions, *path.conditions]

        terms = all_along if self._is_flow and self._model.dt else at_the_end
        return Claim(ERROR, terms, self.low, self.high)

    def slope(self) -> list[Claim]:
        """L is about the user's barriers. The filter bounds the slopes of derived parts."""
        groups, most = self._groups, self._certificate.lipschitz * (1.0 + 1e-13)
        # Each of the user's barriers comes first in its group, or among those implied by that.
        limits = [
            most if not (groups and j) or IMPLIED != groups[j - 1] != groups[j] else _STEEPEST
            for j in self._parts
        ]
        unsure = [j for j, slope in enumerate(steepest_slopes(self._values)) if slope > limits[j]]

        def terms(point: Array) -> tuple[Symbols, Symbols, Symbols]:
            path = self._predict(*self._split(point)[:2])
            slopes = [self._around(tube) for tube in path.tubes]
            goals = [limits[j] - found[j] for found in slopes for j in unsure]
            return self._inside(point) + self._passes(path), goals, []

        return [Claim(SLOPE, terms, self.low, self.high)] if unsure else []

    def _slack(self, state: Array, action: Any) -> Any:
        """The filter's condition, as the least of terms that must each be at least 0."""
        certificate, path = self._certificate, self._predict(state, action)
        now = on_symbols(self._values, path.corners[0])
        floors, rows = self._floors(now), []
        rates = directional(self._values, self._values.inputs)
        # φ = h − (1 − ατ)·floor − Lγτ, from its slope on each piece. Alone, h is its own floor.
        sums = [
            0.0 if h is floor else maximum(h - floor, 0.0)
            for h, floor in zip(now, floors, strict=True)
        ]
        for count, tube in enumerate(path.tubes, 1):
            slopes = [certificate.lipschitz] * len(now)
            if self._groups is not None and certificate.gamma:
                slopes = list(map(maximum, self._around(tube), slopes))
            margins, later = [certificate.gamma * s for s in slopes], on_symbols(self._values, tube)
            if not self._model.dt:
                kept = [(1.0 - certificate.rate) * floor for floor in floors]
                return reduce(minimum, _less(_less(later, kept), margins))
            changes = on_symbols(rates, [*tube, *on_symbols(self._field, [*tube, *state, *action])])
            step = self._span / self._pieces
            for j in self._parts:
                sums[j] += step * (changes[j] + certificate.rate * floors[j] - margins[j])
            rows += [total / (count * step) for total in sums]
        return reduce(minimum, rows)

    def one_of(self, actions: Floats) -> Claim:
        """At each state, one of these actions meets the condition."""

        def terms(state: Array) -> tuple[Symbols, Symbols, Symbols]:
            best = reduce(maximum, [self._slack(state, action) for action in actions.tolist()])
            return self._inside(state), [best - DEPTH * self._certificate.lipschitz], []

        return self._over_states(EXISTS, terms)

    def none_at(self, state: Floats) -> Claim:
        """At this one state, no action in the box meets the condition."""

        def terms(point: Array) -> tuple[Symbols, Symbols, Symbols]:
            return [], [-self._slack(*self._split(point)[:2]) - ROUNDING], []

        low, high = (np.append(state, end[self._size :]) for end in (self.low, self.high))
        return Claim(EXISTS, terms, low, high)

    def stays(self, normals: Floats, offsets: Floats) -> Claim:
        def terms(point: Array) -> tuple[Symbols, Symbols, Symbols]:
            state, action, _ = parts = self._split(point)
            system, box = self._system, (self.low, self.high)
            if isinstance(system, TracedSystem) and self._is_flow:
                ends = system.flow(state, point[self._size :], *box).corners[1:]
            else:
                ends = [list(self._stepper(*parts).following)]
            goals = [room for end in ends for room in affine(-normals, end, offsets - ROUNDING)]
            return self._inside(point) + self._passes(self._predict(state, action)), goals, []

        return Claim(STAYS, terms, self.low, self.high)
