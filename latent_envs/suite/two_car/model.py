"""The two cars' latent model, and its derived certificate.

E(x) = (p₁ − p₂, θ₁), and the latent dynamics are the true ones without the disturbance. The
barrier is φ(z) = ‖(z₁, z₂)‖ − β′ with β′ = β + B_d/α. docs/two-car.md has the argument.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from latent_envs.arrays import Floats, as_number
from latent_envs.bounds.transfer import barrier_transfer
from latent_envs.compiled import compiled
from latent_envs.errors import InvalidInputError, NoGuaranteeError
from latent_envs.models import grading
from latent_envs.models.certificate import Certificate, LatentFunction
from latent_envs.models.family import evidence_on
from latent_envs.models.model import LatentModel
from latent_envs.serialise import stored
from latent_envs.suite.two_car.sensed_claim import sensed_claim
from latent_envs.suite.two_car.system import (
    DT,
    FASTEST_BACKUP,
    OTHER_SPEED,
    SPARE_SPEED,
    TwoCar,
    body_motion,
)
from latent_envs.systems import System
from latent_envs.systems.plane import arc, heading, wrap_angle

# Up to this margin B_d/α, adding it to β loses under a hundredth of what ``cost`` allows.
_WIDEST_MARGIN = 1e4


@stored
@dataclass(frozen=True)
class DiscBarrier(LatentFunction):
    """φ(z) = ‖(z₁, z₂)‖ − radius."""

    radius: float

    def __call__(self, latents: Floats) -> Floats:
        return np.hypot(latents[:, 0], latents[:, 1]) - self.radius


@compiled
def latent_change(constants: Floats, state: Floats, action: Floats) -> tuple[complex, float]:
    """How p₁ − p₂ and θ₁ change along the latent model's exact arc in one step."""
    dt = constants[DT]
    body, spin = body_motion(constants, action[0], action[1], action[2])
    moved = arc(body * heading(state[2]), spin, dt)
    return moved - constants[OTHER_SPEED] * heading(state[5]) * dt, spin * dt


@compiled
def _changes(constants: Floats, states: Floats, actions: Floats) -> Floats:
    changes = np.empty((len(states), 3))
    for row in range(len(states)):
        moved, changes[row, 2] = latent_change(constants, states[row], actions[row])
        changes[row, 0], changes[row, 1] = moved.real, moved.imag
    return changes


@compiled
def _wrap_headings(latents: Floats) -> Floats:
    for row in range(len(latents)):
        latents[row, 2] = wrap_angle(latents[row, 2])
    return latents


@stored
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TwoCarModel(LatentModel):
    """Build it with ``TwoCarModel.derive``."""

    system: TwoCar

    family = "two-car"
    latent_size = 3
    time = "continuous"
    allows_for_sensing = True

    @property
    def state_size(self) -> int:
        return 6 if self.memory is None else self.memory.full_size

    @classmethod
    def derive(cls, system: TwoCar | None = None, *, alpha: float = 2.0) -> Self:
        """Derive the model and its certificate, or raise ``NoGuaranteeError``.

        Args:
            system: The constants. By default, those of ``TwoCar()``.
            alpha: The barrier's rate, in 1/s. A larger one lets car 1 come closer.
        """
        system = TwoCar() if system is None else system
        if not isinstance(system, TwoCar):
            raise InvalidInputError(f"system must be a TwoCar, got {system!r}")
        limit = np.full(3, system.action_limit, dtype=np.float32)
        model = cls(system=system, action_low=-limit, action_high=limit)
        claim = derived_claim(system, as_number(alpha, "alpha", above=0.0))
        claim = sensed_claim(system, claim) if system.sensing else claim
        # Every side condition of the derivation has just held, and the derivation is the proof.
        return model.with_certificates(grading.grade(evidence_on(model, claim, "proved")("proved")))

    def rederived(self, system: System) -> Self | None:
        if not isinstance(system, TwoCar):
            return None
        return self.derive(system, alpha=self.certificate.rate)

    def encode_rows(self, states: Floats) -> Floats:
        latents = states[:, :3].copy()
        latents[:, :2] -= states[:, 3:5]
        return latents

    def affine_terms(self, states: Floats) -> tuple[Floats, Floats]:
        body, spin = body_motion(self.system.parameters, *np.eye(3))
        world = np.exp(1j * states[:, 2:3]) * body
        inputs = np.stack([world.real, world.imag, np.broadcast_to(spin, world.shape)], axis=1)
        course = states[:, 5]
        directions = np.stack([np.cos(course), np.sin(course), np.zeros_like(course)], axis=1)
        return -self.system.other_speed * directions, inputs

    def _changes(self, states: Floats, actions: Floats) -> Floats:
        acting = actions if self.memory is None else self.memory.acting(states, actions)
        return _changes(self.system.parameters, states, acting)

    def predict_rows(self, states: Floats, actions: Floats) -> Floats:
        return _wrap_headings(self.encode_rows(states) + self._changes(states, actions))

    def error_rows(self, states: Floats, actions: Floats, following: Floats) -> Floats:
        moved = self.encode_rows(following - states)
        errors = moved - self._changes(states, actions)
        return _wrap_headings(errors) / self.system.dt


def derived_claim(system: TwoCar, alpha: float) -> Certificate:
    if alpha * system.dt > 1.0:
        raise NoGuaranteeError(
            f"no guarantee exists: α·dt ≤ 1 fails, as {alpha:g}·{system.dt:g} > 1. "
            "Use a shorter dt, or TwoCarModel.derive(system, alpha=...) with a smaller α."
        )
    bound, speed, radius = system.disturbance_bound, system.other_speed, system.wheel_radius
    needed = radius * (speed + bound + SPARE_SPEED)
    if system.action_limit < needed:
        raise NoGuaranteeError(
            "no guarantee exists: the input bound B_u ≥ r·(other_speed + B_d) fails, as "
            f"max_input = {system.max_input:g} < {needed:g} = {radius:g}·({speed:g} + {bound:g} + "
            f"{SPARE_SPEED:g} for rounding). Car 1 cannot outrun car 2 and the disturbance."
        )
    # The filter holds back this share of the top speed for float64's rounding.
    backup = speed + bound + 2e-12 * system.action_limit / radius
    if backup > FASTEST_BACKUP:
        raise NoGuaranteeError(
            f"no guarantee exists: other_speed + B_d + 2e-12·B_u/r ≤ {FASTEST_BACKUP:g} fails at "
            f"{backup:g}, and float32 actions are too coarse beyond it"
        )
    # Rounding each wheel to float32 leaves the backup a spin of up to 2⁻²⁴·v/ℓ. Turning by an
    # angle a in a step costs under v·a²/2 of its speed, which a quarter of the spare must cover.
    fastest = backup + SPARE_SPEED
    turn = 2.0**-24 * fastest / system.body_radius * system.dt
    if fastest * turn * turn / 2.0 > SPARE_SPEED / 4.0:
        raise NoGuaranteeError(
            f"no guarantee exists: with body_radius = {system.body_radius:g}, rounding to float32 "
            f"can turn the backup by {turn:.2g} rad in a step of dt = {system.dt:g}"
        )
    margin = barrier_transfer(1.0, bound, alpha, time="continuous").margin
    if margin > _WIDEST_MARGIN:
        raise NoGuaranteeError(
            f"no guarantee exists: B_d/α ≤ {_WIDEST_MARGIN:g} fails for {bound:g}/{alpha:g}, and "
            "the safe distance is lost in the rounding of so wide a margin"
        )
    keep_out = system.safe_distance + margin
    if keep_out > 1e10 * system.dt:
        raise NoGuaranteeError(
            f"no guarantee exists: safe_distance + B_d/α ≤ 1e10·dt fails for {keep_out:g}, and "
            "a step's motion is lost in the rounding of such positions"
        )
    reach = float(np.sqrt(3.0 * (1.0 + system.body_radius**2)))
    details: dict[str, Any] = {
        "barrier_radius": keep_out,
        "input_bound_needed": needed,
        "input_bound_needed_inside_the_safe_distance": radius * reach * (speed + alpha * keep_out),
    }
    return Certificate(
        kind="barrier",
        function=DiscBarrier(keep_out),
        gamma=bound,
        lipschitz=1.0,
        rate=alpha,
        attractive_level=-margin,
        invariant_level=-margin,
        disturbance_bound=bound,
        assumptions=(
            f"the disturbance moves car 1's position only, at no more than {bound:g} m/s",
            f"car 2 drives straight at {speed:g} m/s",
            f"no coordinate is beyond {1e11 * system.dt:g} m, where float64 becomes too coarse",
            f"the filter sees the true state, and its action is held for {system.dt:g} s",
        ),
        details=details,
    )
