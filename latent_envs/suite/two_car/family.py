"""The family of the two cars' derived model."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from latent_envs.errors import InvalidInputError, NoGuaranteeError
from latent_envs.models import Certificate, Evidence, Family
from latent_envs.models.family import evidence_on
from latent_envs.models.rule import Rule, StepKernel
from latent_envs.suite.two_car import sensed_rule
from latent_envs.suite.two_car.foresight import Doubts
from latent_envs.suite.two_car.model import DiscBarrier, TwoCarModel
from latent_envs.suite.two_car.rule import TwoCarRule
from latent_envs.suite.two_car.sensed_claim import SensedDisc
from latent_envs.suite.two_car.step_check import check_step, check_steps

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _radius_of(model: TwoCarModel, certificate: Certificate) -> float:
    """The kernels serve only what the derivation gives: a disc, and no domain."""
    barrier: Any = certificate.function
    fits = isinstance(barrier, SensedDisc if model.system.sensing else DiscBarrier)
    fits = fits and getattr(barrier, "cars", model.system) == model.system
    if not fits or certificate.kind != "barrier" or certificate.domain:
        raise InvalidInputError(
            "a TwoCarModel takes only the barrier that TwoCarModel.derive gives"
        )
    return float(barrier.radius)


class TwoCarFamily(Family):
    def rule(self, model: TwoCarModel, certificate: Certificate, solver: str, hold: str) -> Rule:
        radius, cars = _radius_of(model, certificate), model.system
        if not cars.sensing:
            return TwoCarRule(model, radius, solver, hold)
        # The paper's QP takes the measurement for the state, and keeps its own radius.
        radius = cars.safe_distance + cars.disturbance_bound / certificate.rate
        if hold == "ignore":
            return TwoCarRule(model, radius, solver, hold)
        return sensed_rule.SensedRule(model, radius, solver)

    def step_kernel(self, model: TwoCarModel, certificate: Certificate) -> StepKernel:
        radius = _radius_of(model, certificate)
        if model.system.sensing:
            data = np.append(model.system.parameters, [radius, *Doubts.of(model.system)])
            return StepKernel(data, sensed_rule.check_step, sensed_rule.check_steps)
        own = [radius, certificate.invariant_level, certificate.gamma]
        return StepKernel(np.append(model.system.parameters, own), check_step, check_steps)

    def prove(self, model: TwoCarModel, certificate: Certificate, **budget: Any) -> Evidence:
        """The derivation is the proof, so the certificate must be just what it gives."""
        found = evidence_on(model, certificate, "proved")
        try:
            derived = model.derive(model.system, alpha=certificate.rate)
        except NoGuaranteeError as error:
            return found("refuted", str(error))
        expected = derived.certificate.revised()
        # More assumptions, or a record of a task, only weaken the claim.
        kept = tuple(item for item in certificate.assumptions if item in expected.assumptions)
        claimed = certificate.revised(assumptions=kept, conformal=None)
        bare = replace(model, origin=None)
        if bare.fingerprint_with(claimed) != derived.fingerprint_with(expected):
            return found(
                "unknown", "the certificate is not the one that follows from the constants"
            )
        return found("proved")

    def draw(self, model: TwoCarModel, seed: int) -> "Figure":
        from latent_envs.suite.two_car.figure import draw_two_cars

        return draw_two_cars(model, seed)


TWO_CAR = TwoCarFamily()
