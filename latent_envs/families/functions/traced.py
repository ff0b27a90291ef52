"""A hand-written model as graphs, which a file can hold and a kernel can run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from latent_envs.arrays import ROUNDING, Bools, Floats, as_number
from latent_envs.errors import InvalidInputError, ModelMismatchError, TracingError
from latent_envs.models.certificate import Certificate, LatentFunction
from latent_envs.models.gradients import gradients
from latent_envs.models.model import LatentModel
from latent_envs.serialise import stored
from latent_envs.systems.base import System
from latent_envs.tracing.graph import Graph, require_graph

# How many Runge–Kutta steps predict a held action, in continuous time.
HOLD_INSTANTS = 8
# The filter differentiates a certificate's function once for each of its inputs.
MOST_SLOPE_OPERATIONS = 100_000
# The group of a part that may fall at any rate, as long as it stays at least 0.
IMPLIED = -1


def held_path(rate: Callable[[Floats], Floats], latent: Floats, span: float) -> Floats:
    """z at even instants of a held action, by RK4."""
    step, points = span / HOLD_INSTANTS, []
    for _ in range(HOLD_INSTANTS):
        first = rate(latent)
        second = rate(latent + step / 2 * first)
        third = rate(latent + step / 2 * second)
        fourth = rate(latent + step * third)
        latent = latent + step / 6 * (first + 2 * (second + third) + fourth)
        points.append(latent)
    return np.array(points)


@stored
@dataclass(frozen=True, kw_only=True, eq=False)
class UserCertificate(Certificate):
    """A certificate whose functions may have any scale."""

    def admits(self, states: Floats, values: Floats, allowance: float = ROUNDING) -> Bools:
        """Rounding is allowed for as a distance in z: on h's scale, 1e-9 could be any distance."""
        sign = 1.0 if self.kind == "barrier" else -1.0
        inside = sign * values >= sign * self.invariant_level
        for row in np.flatnonzero(~inside & np.isfinite(values)):
            latents = self._owner().encode_rows(states[row : row + 1])
            room = sign * (self.function.parts(latents)[0] - self.invariant_level)
            slopes = np.hypot.reduce(gradients(self.function, latents[0]), axis=0, initial=0.0)
            allowed = allowance * np.nan_to_num(slopes, nan=0.0, posinf=0.0)
            inside[row] = (room >= -allowed).all()
        inside &= not self.vacuous
        return inside if self.domain is None else inside & self.domain.contains(states)


@stored
@dataclass(frozen=True)
class TracedScalars(LatentFunction):
    """The least of a graph's outputs.

    With ``groups``, the parts were derived from a relative degree. Each must then stay above a
    share of the least in its group, and its own slope takes the place of L where it is larger.
    """

    graph: Graph
    groups: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        count = len(require_graph(self.graph, "a certificate's function", None, None).outputs)
        if (work := self.graph.inputs * (len(self.graph.nodes) + count)) > MOST_SLOPE_OPERATIONS:
            raise TracingError(
                f"a certificate's function is too large: its operations times its inputs are "
                f"{work:,}, and the limit is {MOST_SLOPE_OPERATIONS:,}"
            )
        groups = (0,) * count if self.groups is None else self.groups
        valid = type(groups) is tuple and [type(group) for group in groups] == [int] * count
        if not (valid and min(groups) >= IMPLIED and 0 <= max(groups) < count):
            raise InvalidInputError(f"groups must name one for each of {count} parts")

    def __call__(self, latents: Floats) -> Floats:
        return np.asarray(self.parts(latents).min(axis=1))

    def parts(self, latents: Floats) -> Floats:
        return self.graph(latents)


@stored
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TracedModel(LatentModel):
    """``encoder`` maps x to z. ``dynamics`` maps z and the held x to the drift and input matrix."""

    family, hand_written = "functions", True

    encoder: Graph
    dynamics: Graph
    hold_time: float | None

    def __post_init__(self) -> None:
        super().__post_init__()
        size = len(require_graph(self.encoder, "encode", None, None).outputs)
        inputs, outputs = size + self.encoder.inputs, size * (1 + self.action_size)
        require_graph(self.dynamics, "the dynamics", inputs, outputs)
        if self.hold_time is not None:
            as_number(self.hold_time, "dt", above=0.0)
        if self.system is not None:
            ours, theirs = ((x.state_size, x.action_size, x.dt) for x in (self, self.system))
            if ours[:2] != theirs[:2] or ours[2] not in (None, theirs[2]):
                raise ModelMismatchError(
                    f"the model's state size, action size and dt are {ours}, and the system's "
                    f"are {theirs}"
                )

    def bound_to(self, system: System) -> Self:
        if system == self.system:
            return self
        # A domain that was found for another system says nothing of this one.
        changes: dict[str, Any] = {"disturbance_bound": system.disturbance_bound, "details": {}}
        changes |= {} if self.system is None else {"domain": None, "conditional": False}
        certificates = [item.revised(**changes) for item in self.certificates.values()]
        return replace(self, system=system, origin=None).with_certificates(*certificates)

    @property
    def untraced(self) -> None:
        return None

    @property
    def state_size(self) -> int:
        return self.encoder.inputs

    @property
    def time(self) -> str:
        return "discrete" if self.hold_time is None else "continuous"

    @property
    def dt(self) -> float | None:
        return self.hold_time

    def encode_rows(self, states: Floats) -> Floats:
        return self.encoder(states)

    def _terms(self, latents: Floats, states: Floats) -> tuple[Floats, Floats]:
        values, size = self.dynamics(latents, states), latents.shape[1]
        return values[:, :size], values[:, size:].reshape(len(values), size, self.action_size)

    def affine_terms(self, states: Floats) -> tuple[Floats, Floats]:
        return self._terms(self.encoder(states), states)

    def predict_rows(self, states: Floats, actions: Floats) -> Floats:
        def rate(latents: Floats) -> Any:
            drift, inputs = self._terms(latents, states)
            return drift + np.einsum("rkm,rm->rk", inputs, actions)

        latents = self.encoder(states)
        is_discrete = self.hold_time is None
        return np.asarray(
            rate(latents) if is_discrete else held_path(rate, latents, self.dt or 0.0)[-1]
        )
