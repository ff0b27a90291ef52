"""Choosing the latent LQR's cost and the shape of V together.

V = ‖Fz‖² is scaled so that its unit level just holds the start states. The search then looks for
the pair under which the true V falls fastest on that level, in the worst case.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from latent_envs.arrays import Floats
from latent_envs.control import discrete_lqr
from latent_envs.families.linear.learning.invariant import directions
from latent_envs.families.linear.model import LinearModel
from latent_envs.families.linear.search import blind_directions, chord
from latent_envs.models.polytope import Polytope
from latent_envs.systems import RegulatedSystem

_RAYS = 500
# The domain's faces lie this far beyond the ellipsoid, where states move inwards by themselves.
_DOMAIN_SCALE = 1.2


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """``rate`` is the filter's ρ, and ``growth`` the worst true V⁺ seen on the level V = 1."""

    gain: Floats
    factor: Floats
    rate: float
    growth: float
    domain: Polytope


class EllipsoidSearch:
    def __init__(
        self, model: LinearModel, system: RegulatedSystem, rng: np.random.Generator
    ) -> None:
        self._model, self._system = model, system
        self._starts = model.encode_rows(system.start_corners)
        self._rays = directions(rng, _RAYS, model.latent_size)
        self._slides = blind_directions(model, rng, _RAYS)
        self._lift = np.linalg.pinv(model.encoder)
        self._triangle = np.tril_indices(model.latent_size)

    def best(self) -> Ellipsoid:
        point = np.tile(np.eye(self._model.latent_size)[self._triangle], 2)
        for step in (0.4, 0.3, 0.2, 0.1):
            simplex = point + np.vstack([np.zeros(len(point)), step * np.eye(len(point))])
            options = {"maxfev": 70 * len(point), "adaptive": True, "initial_simplex": simplex}
            point = optimize.minimize(self._cost, point, method="Nelder-Mead", options=options).x
        return self._evaluate(point)[0]

    def _cost(self, point: Floats) -> float:
        ellipsoid, overreach = self._evaluate(point)
        return max(ellipsoid.growth, ellipsoid.rate) + overreach

    def _evaluate(self, point: Floats) -> tuple[Ellipsoid, float]:
        """The ellipsoid of these parameters, and a penalty for overreaching the limits."""
        model, system = self._model, self._system
        root, factor = np.zeros((2, *model.dynamics.shape))
        root[self._triangle], factor[self._triangle] = np.split(point, 2)
        gain, _ = discrete_lqr(
            model.dynamics, model.inputs, root.T @ root + 1e-6 * np.eye(len(root))
        )
        factor /= 1.02 * np.linalg.norm(self._starts @ factor.T, axis=1).max()
        inverse = np.linalg.inv(factor)
        latents = self._rays @ inverse.T
        actions = np.clip(-latents @ gain.T, model.action_low, model.action_high)
        saturated = np.square(model.step_rows(latents, actions) @ factor.T).sum(axis=1).max()
        linear = np.linalg.norm(factor @ (model.dynamics - model.inputs @ gain) @ inverse, 2) ** 2
        # The filter asks a little less than LQR gives, so that LQR passes it.
        rate = float(max(saturated, linear))
        rate += 0.05 * max(1.0 - rate, 0.0)

        reach = _DOMAIN_SCALE * np.linalg.norm(self._lift @ inverse, axis=1)
        limits = np.where(np.isfinite(system.safe_limits), reach, np.inf)
        first, last = chord(latents @ self._lift.T, self._slides, -limits, limits)
        states, seen = np.stack([first, last]), factor @ model.encoder
        following = system.step(states, actions) @ seen.T
        rest, pushes = (
            np.zeros((1, system.state_size)),
            system.disturbance_bound * np.eye(system.disturbance_size),
        )
        nudges = (
            system.step(rest.repeat(len(pushes), 0), np.zeros(system.action_size), pushes) @ seen.T
        )
        growth = (
            np.square(following).sum(axis=-1) + 2.0 * np.abs(following @ nudges.T).sum(axis=-1)
        ).max()

        limits = np.where(np.isfinite(limits), limits, 1.3 * np.abs(states).max(axis=(0, 1)))
        effort = np.linalg.norm(gain @ inverse, axis=1) / system.action_limit
        # An LQR that saturates hard is fast on these rays only.
        overreach = max(float((reach / system.safe_limits).max()) - 0.98, 0.0) + 0.1 * max(
            float(effort.max()) - 1.1, 0.0
        )
        return Ellipsoid(
            gain, factor, rate, float(growth), Polytope.box(-limits, limits)
        ), overreach
