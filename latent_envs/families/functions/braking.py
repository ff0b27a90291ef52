"""Barriers for limits that the action reaches only through further derivatives.

A limit h on position can be kept only while there is room to stop. So h gives way to

    h + ḣ·lead        lead = t₀ + T/2,

where T is the time that it takes to stop with half of the braking that the action box offers, and
t₀ allows for the held action. While that is at least 0, h cannot cross zero. Full braking raises
it, so some action always meets its condition, if the braking does not fade faster than linearly.

The model's error may lower ḣ, so a ``creep`` is taken off it. None of this is needed for safety,
as the filter also checks h itself. It only sees to it that some action is left to pass.
"""

from functools import reduce
from typing import Any

import numpy as np

from latent_envs.errors import InvalidInputError
from latent_envs.families.functions.traced import IMPLIED, TracedScalars
from latent_envs.models import Certificate, LatentModel
from latent_envs.tracing.calculus import along, is_zero, jacobian
from latent_envs.tracing.graph import Graph
from latent_envs.tracing.terms import on_terms, record

_SHARE = 0.5
_CORNERS = {"absolute", "maximum", "minimum"}


class Braking:
    """``dynamics`` maps z to the drift and input matrix. Discrete time counts in steps."""

    def __init__(self, dynamics: Graph, model: LatentModel, certificate: Certificate) -> None:
        self._size, self._dt = dynamics.inputs, (dt := model.dt)
        self._low, self._high = model.action_box
        self._lag, self._alpha = 1.5 * (dt or 1.0), certificate.rate
        # Twice what the error needs, and more than rounding, so that h's own check has room.
        self._creep = certificate.lipschitz * (2.0 * certificate.gamma + 1e-6)

        def field(z: Any) -> Any:
            values = on_terms(dynamics, z)
            drift = values[: len(z)] - (z if dt is None else 0.0)
            return [drift, values[len(z) :].reshape(len(z), -1).T]

        self._field = record(field, self._size)

    def _columns(self, z: Any) -> Any:
        """The drift, and then what each input adds."""
        return on_terms(self._field, z).reshape(-1, self._size)

    def _rate(self, graph: Graph) -> Graph:
        return record(lambda z: along(graph, z, self._columns(z)[0]), self._size)

    def _effects(self, graph: Graph, z: Any) -> Any:
        """For each output, its rate under the drift and then under each input."""
        return np.array([along(graph, z, column) for column in self._columns(z)], object).T

    def _is_moved(self, graph: Graph) -> bool:
        moves = record(lambda z: self._effects(graph, z)[:, 1:], self._size)
        return not all(map(is_zero, moves.replay([None] * self._size, lambda *_: None)))

    def _most(self, effects: Any) -> Any:
        """The largest rate that an action in the box gives."""
        middle, half = (self._high + self._low) / 2.0, (self._high - self._low) / 2.0
        pairs = zip(effects[1:], middle.tolist(), half.tolist(), strict=True)
        return effects[0] + sum(gain * centre + abs(gain) * reach for gain, centre, reach in pairs)

    def _require_degree(self, graph: Graph, degree: int, name: str) -> None:
        for found in range(1, degree + 1):
            # A discrete step of a held action moves a position a little by itself.
            if self._is_moved(graph) and (found == degree or self._dt is not None):
                break
            graph = self._rate(graph)
        else:
            found = degree + 1
        if found != degree:
            raise InvalidInputError(
                f"{name} does not have the relative degree {degree}: the action "
                + (
                    f"enters its derivative number {found}"
                    if found < degree
                    else "does not enter yet"
                )
            )

    def _stopping_time(self, positions: list[int], z: Any) -> Any:
        """For all these coordinates together, if the action can brake them in any direction."""
        speeds = record(lambda z: self._columns(z)[0][positions], self._size)
        effects, rates = self._effects(speeds, z), on_terms(speeds, z)
        gains = effects[:, 1:].ravel().tolist()
        if len(positions) > 1 and not (
            all(isinstance(gain, float) for gain in gains)
            and np.linalg.matrix_rank(np.reshape(gains, (len(positions), -1))) == len(positions)
        ):
            return None
        weakest = reduce(
            np.minimum, [self._most(sign * row) for row in effects for sign in (1, -1)]
        )
        return reduce(np.hypot, rates, 0.0) / (_SHARE * np.maximum(weakest, 1e-9))

    def _chain(self, graph: Graph, degree: int) -> tuple[list[Graph], float]:
        """h + ḣ/α ≥ 0 keeps h ≥ 0, and is one derivative nearer to the action. Also the creep."""
        links, creep = [graph], self._creep

        def nearer(z: Any) -> Any:
            rate = on_terms(self._rate(links[-1]), z)
            return on_terms(links[-1], z) + (rate - creep) / self._alpha

        for _ in range(degree - 2):
            links.append(record(nearer, self._size))
            creep *= 1.0 + 1.0 / self._alpha
        return links, creep

    def _parts(
        self, graph: Graph, creep: float, degree: int, positions: list[int], z: Any
    ) -> list[Any]:
        """Those that keep the last link of a barrier's chain."""
        value, rate = on_terms(graph, z)[0], self._rate(graph)
        speed = on_terms(rate, z)[0] - creep
        time = self._stopping_time(positions, z) if degree == 2 and positions else None
        if time is None:
            braking = np.maximum(self._most(self._effects(rate, z)[0]), 1e-9)
            stop = np.minimum(speed, 0.0) ** 2 / (2.0 * _SHARE * braking)
            # With a higher degree, the braking is itself a state that must not be used up.
            reserve = [(braking - 2e-9) / self._alpha**2] * (degree > 2)
            return [value + self._lag * speed - stop, *reserve]
        # The first bounds the way to the stop if h is convex, as beside an obstacle, and the
        # second if it is concave. One action, straight braking, then suits every barrier.
        lead, ahead = self._lag + time / 2.0, z.copy()
        ahead[positions] = z[positions] + lead * self._columns(z)[0][positions]
        return [value + lead * speed] * _is_smooth(graph) + [
            on_terms(graph, ahead)[0] - lead * creep
        ]

    def derive(self, barriers: list[Graph], degrees: tuple[int, ...]) -> TracedScalars:
        groups: list[int] = []
        second = [graph for graph, degree in zip(barriers, degrees, strict=True) if degree == 2]
        curved = any(any(jacobian(graph, self._size).reads) for graph in second)
        positions = sorted(set().union(*(graph.reads[0] for graph in second))) if curved else []

        def parts(z: Any) -> list[Any]:
            found = []
            for index, (graph, degree) in enumerate(zip(barriers, degrees, strict=True)):
                own, (links, creep) = [], self._chain(graph, degree)
                if degree > 1:
                    self._require_degree(graph, degree, f"barriers[{index}]")
                    own = self._parts(links[-1], creep, degree, positions, z)
                is_implied = degree > 1 and self._dt is not None and _is_smooth(graph)
                groups.extend([IMPLIED if is_implied else index] * len(links) + [index] * len(own))
                found += [*(on_terms(link, z)[0] for link in links), *own]
            return found

        return TracedScalars(record(parts, self._size), tuple(groups))


def _is_smooth(graph: Graph) -> bool:
    return not _CORNERS & {node[0] for node in graph.nodes}
