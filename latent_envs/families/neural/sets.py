"""The sets that a neural certificate speaks of, and points drawn from them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from latent_envs.arrays import Bools, Floats
from latent_envs.errors import InvalidInputError
from latent_envs.families.neural.model import NeuralLyapunov, NeuralModel
from latent_envs.models import Certificate
from latent_envs.models.learned import equations_of
from latent_envs.models.polytope import Polytope
from latent_envs.systems import RegulatedSystem

_MOST_DRAWS = 200


@dataclass(frozen=True)
class Subject:
    """A model, its true system, its V on D_z, and the polytope of true states around D_x."""

    model: NeuralModel
    system: RegulatedSystem
    function: NeuralLyapunov
    domain: Polytope

    def errors(self, states: Floats, actions: Floats) -> Floats:
        """‖E(f(x, u)) − f_z(E(x), u)‖."""
        errors = self.model.error_rows(states, actions, self.system.step(states, actions))
        return np.asarray(np.linalg.norm(errors, axis=1))

    def covers(self, states: Floats) -> Bools:
        return covered(self.model, self.function.region, self.domain, states)


def subject_of(model: NeuralModel, certificate: Certificate) -> Subject:
    """Refuse anything but a Lyapunov certificate of the paper's form, on bounded sets."""
    function, domain = certificate.function, certificate.domain
    if not isinstance(function, NeuralLyapunov):
        raise InvalidInputError(f"this check needs a NeuralLyapunov, got {type(function).__name__}")
    system = equations_of(model)
    if np.abs([model.action_low, model.action_high]).max() > system.action_limit:
        raise InvalidInputError(
            f"the model's actions go beyond its system's limit of {system.action_limit:g}"
        )
    if certificate.kind != "lyapunov" or not certificate.conditional:
        raise InvalidInputError(
            "this check covers only a Lyapunov certificate that is conditional on its domain"
        )
    if certificate.disturbance_bound:
        raise InvalidInputError("this check covers no disturbance, but the certificate claims one")
    if domain is None or not np.isfinite([*domain.bounds()]).all():
        raise InvalidInputError(
            "the certificate's domain must have a face on each side of each axis"
        )
    if not np.isfinite([*function.region.bounds()]).all():
        raise InvalidInputError("V's region must have a face on each side of each axis")
    return Subject(model, system, function, domain)


def covered(model: NeuralModel, region: Polytope, domain: Polytope, states: Floats) -> Bools:
    """Whether each state is in the domain and encodes into D_z: where γ holds."""
    inside = domain.contains(states)
    inside[inside] = region.contains(model.encode_rows(states[inside]))
    return inside


def widened(polytope: Polytope, distance: float) -> Polytope:
    """A polytope that holds every point within ``distance`` of this one."""
    # The last term is far more than the rounding of the norm and of the sum.
    room = distance * np.linalg.norm(polytope.normals, axis=1)
    return Polytope(
        polytope.normals, polytope.offsets + room + 1e-12 * (room + abs(polytope.offsets))
    )


def draw(
    rng: np.random.Generator,
    low: Floats,
    high: Floats,
    allowed: Callable[[Floats], Bools],
    count: int,
) -> Floats:
    """Up to ``count`` points, uniform on the allowed part of a box."""
    parts, found = [], 0
    for _ in range(_MOST_DRAWS):
        points = rng.uniform(low, high, (min(max(count, 4096), 65_536), len(low)))
        parts.append(points[allowed(points)])
        found += len(parts[-1])
        if found >= count:
            break
    if not found:
        raise InvalidInputError(
            "no sample fell in the set: it is empty, or far thinner than its box"
        )
    return np.concatenate(parts)[:count]


def on_edge(polytope: Polytope, directions: Floats) -> Floats:
    """Where each ray from the origin leaves a polytope that holds the origin."""
    return np.asarray(
        directions / (directions @ polytope.normals.T / polytope.offsets).max(1)[:, None]
    )


def draw_actions(rng: np.random.Generator, model: NeuralModel, count: int) -> Floats:
    """Actions in the box. Half of the entries are at a limit, where the error tends to peak."""
    low, high = model.action_low.astype(np.float64), model.action_high.astype(np.float64)
    shares = np.clip(rng.uniform(-0.5, 1.5, (count, len(low))), 0.0, 1.0)
    return np.clip(low + shares * (high - low), low, high)
