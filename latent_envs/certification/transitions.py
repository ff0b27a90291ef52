"""Checking a certificate on true transitions that were not used to make it."""

import numpy as np

from latent_envs.arrays import ROUNDING, Bools, Floats
from latent_envs.certification import probes
from latent_envs.certification.plant import Experience, Plant
from latent_envs.certification.verdict import Verdict
from latent_envs.control import SafetyFilter
from latent_envs.errors import InvalidInputError
from latent_envs.models import Certificate, LatentModel

FEWEST_TRANSITIONS = 50


def filter_for(model: LatentModel, certificate: Certificate) -> SafetyFilter:
    """The filter that enforces this certificate, which the model need not hold yet."""
    return SafetyFilter(model.with_certificates(certificate), certificate.kind)


def faults_in(shield: SafetyFilter, runs: Experience) -> tuple[dict[str, Bools], Floats]:
    """Which rows contradict the filter's certificate, by cause, and each row's model error.

    Every row must start in the certified set, with an action that the filter would send.
    """
    model, certificate = shield.model, shield.certificate
    errors = model.error_rows(runs.states, runs.actions, runs.next_states)
    sizes = np.linalg.norm(errors, axis=1)
    blocks = np.array_split(errors, 1 + len(errors) // 2048)
    tolerated = np.concatenate([certificate.function.tolerates(block) for block in blocks])
    unbounded = certificate if not certificate.conditional else _without_domain(certificate)
    values = certificate.function(model.encode_rows(runs.next_states))
    faults = {
        "the step is unsafe": runs.unsafe,
        "the model error is above its bound": ~(
            tolerated & (sizes <= certificate.gamma + ROUNDING)
        ),
        "the state leaves the certified set": ~unbounded.admits(runs.next_states, values),
        "the filter finds no action": shield(runs.states, runs.actions).status == "infeasible",
    }
    return faults, sizes


def _without_domain(certificate: Certificate) -> Certificate:
    return certificate.revised(domain=None)


def check_transitions(model: LatentModel, certificate: Certificate, runs: Experience) -> Verdict:
    """Judge filtered runs. Steps from outside the certified set are counted and not judged."""
    inside = certificate.contains(runs.states)
    if inside.sum() < FEWEST_TRANSITIONS:
        raise InvalidInputError(
            f"only {inside.sum()} of {len(runs)} transitions start in the certified set, and a "
            f"check needs {FEWEST_TRANSITIONS}: are the reset options those of training?"
        )
    judged = runs.select(inside)
    faults, sizes = faults_in(filter_for(model, certificate), judged)
    figures = {
        "transitions": len(judged),
        "sampled_gamma": float(sizes.max()),
        "share_of_steps_certified": float(inside.mean()),
        "share_of_starts_certified": float(inside[runs.first].mean()),
    }
    for cause, rows in faults.items():
        if rows.any():
            row = int(np.where(rows, sizes, -1.0).argmax())
            return Verdict(
                method="sampled",
                outcome="refuted",
                certificate=certificate.revised(),
                reason=f"{cause}, on {rows.sum()} of {len(judged)} transitions",
                figures=figures,
                counterexample=np.concatenate([judged.states[row], judged.actions[row]]),
            )
    earned = certificate.revised(grade="sampled")
    return Verdict(method="sampled", outcome="holds", certificate=earned, figures=figures)


def check_by_attack(
    model: LatentModel, certificate: Certificate, plant: Plant, *, seed: int, steps: int
) -> Verdict:
    """Attack the filter on the true system for ``steps`` fresh steps, and judge them."""
    rng = np.random.default_rng([seed, 0x5A3])
    runs = probes.attack(model, certificate.kind, plant, rng, steps)
    return check_transitions(model, certificate, runs)
