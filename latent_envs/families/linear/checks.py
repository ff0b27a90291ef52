"""Checking a linear model's certificate against the equations of its true system."""

import time
from typing import Any

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.families.linear.claims import Claim, Loop, broken_side_condition, claims_of
from latent_envs.families.linear.model import LinearModel
from latent_envs.families.linear.search import find_failures, sample_points, sample_set
from latent_envs.models import Certificate, Evidence
from latent_envs.models.certificate import VACUOUS
from latent_envs.models.family import evidence_on
from latent_envs.progress import progress_bar


def _objection(loop: Loop) -> tuple[str, str] | None:
    """An outcome and its reason, if the certificate fails before any search."""
    if loop.certificate.vacuous:
        return "vacuous", VACUOUS
    if broken := broken_side_condition(loop):
        return "refuted", broken
    if not loop.is_well_scaled():
        return "unknown", "the weights are so large that rounding in the filter is not bounded"
    return None


def _as_state(loop: Loop, claim: Claim, point: Floats) -> Floats:
    """A counterexample in latent space, as a state that encodes to it."""
    if not claim.latent:
        return point
    model = loop.model
    return np.asarray(
        model.operating_state + np.linalg.pinv(model.encoder) @ point[: model.latent_size]
    )


def check_sampled(
    model: LinearModel, certificate: Certificate, *, seed: int, samples: int
) -> Evidence:
    """Search each claim for its worst case."""
    loop, rng = Loop(model, certificate), np.random.default_rng([seed, 0xCE87])
    figures: dict[str, Any] = {"samples": samples, "least_slack": {}}
    found = evidence_on(model, certificate, "sampled", figures=figures)
    if objection := _objection(loop):
        return found(*objection)
    states = sample_set(loop, rng, samples)
    for claim in claims_of(loop):
        worst, failures = find_failures(claim, sample_points(loop, claim, states, rng), rng)
        if len(failures):
            point = _as_state(loop, claim, failures[0])
            return found("refuted", f"it is false that {claim.name}", counterexample=point)
        if worst == -np.inf:
            return found("unknown", f"no sample tested that {claim.name}")
        figures["least_slack"][claim.name] = -worst
    return found("holds")


def check_proved(
    model: LinearModel, certificate: Certificate, *, seconds: float, memory: float
) -> Evidence:
    """Prove each claim by branch and bound. The budget of time is for all of them together."""
    loop, start = Loop(model, certificate), time.monotonic()
    figures: dict[str, Any] = {"boxes": {}}
    found = evidence_on(model, certificate, "proved", figures=figures)
    if objection := _objection(loop):
        return found(*objection)
    for claim in claims_of(loop):
        left = max(seconds - (time.monotonic() - start), 0.0)
        with progress_bar(f"Proving that {claim.name}", 1.0) as advance:
            proof = claim.prove(left, memory, advance)
        figures["boxes"][claim.name] = proof.boxes
        figures["seconds"] = time.monotonic() - start
        if proof.status == "refuted":
            point = _as_state(loop, claim, proof.counterexamples[0])
            return found("refuted", f"it is false that {claim.name}", counterexample=point)
        if proof.status != "proved":
            reason = f"{len(proof.boxes_left)} boxes were left of the claim that {claim.name}"
            return found("unknown", reason, boxes_left=proof.boxes_left)
    return found("proved")
