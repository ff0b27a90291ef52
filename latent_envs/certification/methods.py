"""Checking any model's certificate afresh."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from latent_envs.arrays import as_count, as_number, require_choice
from latent_envs.certification import linear, neural_proof, neural_sampled
from latent_envs.certification.claims import has_claims
from latent_envs.certification.conformal import check_conformal
from latent_envs.certification.plant import Plant, Policy
from latent_envs.certification.target import EnvLike, plant_for
from latent_envs.certification.transitions import check_by_attack
from latent_envs.certification.verdict import Verdict
from latent_envs.envs.safety import is_given
from latent_envs.errors import InvalidInputError, NoGuaranteeError
from latent_envs.models import (
    Certificate,
    LatentModel,
    LinearModel,
    ModelLike,
    NeuralModel,
    load_model,
)

METHODS = ("sampled", "conformal", "proved")


def certify(
    model: ModelLike,
    method: str | None = None,
    *,
    kind: str | None = None,
    seed: int = 0,
    samples: int | None = None,
    seconds: float = 300.0,
    memory: float = 2e9,
    env: EnvLike | None = None,
    safe: Any = None,
    reset_options: Mapping[str, Any] | None = None,
    policy: str | Policy = "random",
    confidence: float = 0.95,
    episodes: int = 200,
    horizon: int | None = None,
) -> Verdict:
    """Check one certificate, trusting nothing that it says of its own grade.

    Args:
        model: A shipped name, a path or a model.
        method: ``"sampled"``, ``"conformal"`` or ``"proved"``; by default the stored grade's.
        kind: ``"barrier"`` or ``"lyapunov"``; by default that of ``model.certificate``.
        seed: For the samples or episodes, which never repeat those of training.
        samples: How many points or true steps a sampled check starts from.
        seconds: The prover's budget of time.
        memory: The prover's budget for waiting boxes, in bytes.
        env: The environment to run, if not the one that the model names.
        safe: What is safe in it, as for ``train``.
        reset_options: Passed to ``env.reset``.
        policy: What proposes actions in a conformal calibration.
        confidence: The probability with which a conformal bound holds.
        episodes: How many episodes calibrate it.
        horizon: The most steps in each.
    """
    loaded = load_model(model)
    certificate = loaded.certificate if kind is None else loaded.certificate_for(kind)
    if method is None:
        method = certificate.grade if certificate.grade in METHODS else "sampled"
    require_choice(method, METHODS, "method")
    seed = as_count(seed, "seed", at_least=0)
    samples = None if samples is None else as_count(samples, "samples", at_least=100)
    plant, own_task = None, is_given(safe) or bool(reset_options)
    if method == "proved" and own_task:
        raise InvalidInputError(
            "a proof is about the model's own safe set and starts: to check others, use the "
            'method "sampled" or "conformal"'
        )
    by_steps = method == "conformal" or (
        method == "sampled" and not _has_equations(loaded, certificate)
    )
    if by_steps or env is not None or own_task:
        # This also refuses an environment that the model is not about.
        plant = plant_for(loaded, env, safe, reset_options)

    if method == "proved":
        budget = as_number(seconds, "seconds", at_least=0.0), as_number(memory, "memory", above=0.0)
        verdict = _prove(loaded, certificate, *budget)
    elif certificate.vacuous:
        reason = "the attractive level is above the invariant level"
        verdict = Verdict(
            method=method, outcome="vacuous", certificate=certificate.revised(), reason=reason
        )
    elif method == "sampled":
        verdict = _sample(loaded, certificate, plant, seed, samples)
    else:
        assert plant is not None
        verdict = check_conformal(
            loaded,
            certificate,
            plant,
            policy=policy,
            confidence=confidence,
            episodes=episodes,
            horizon=horizon,
            seed=seed,
        )
    # Its hash then ties what was earned to these weights.
    earned = loaded.with_certificates(verdict.certificate).certificate
    return dataclasses.replace(verdict, certificate=earned, checked=certificate)


def _has_equations(model: LatentModel, certificate: Certificate) -> bool:
    return isinstance(model, NeuralModel) or has_claims(model, certificate)


def _sample(
    model: LatentModel,
    certificate: Certificate,
    plant: Plant | None,
    seed: int,
    samples: int | None,
) -> Verdict:
    """Search the equations if there are any. If that finds nothing, attack the plant, if any."""
    if _has_equations(model, certificate):
        check: Any = linear if isinstance(model, LinearModel) else neural_sampled
        verdict: Verdict = check.check_sampled(
            model, certificate, seed=seed, samples=samples or 100_000
        )
        if plant is None or not verdict.holds:
            return verdict
    assert plant is not None
    return check_by_attack(model, certificate, plant, seed=seed, steps=samples or 20_000)


def _prove(model: LatentModel, certificate: Certificate, seconds: float, memory: float) -> Verdict:
    if isinstance(model, NeuralModel):
        return neural_proof.check_proved(model, certificate, seconds=seconds, memory=memory)
    if isinstance(model, LinearModel) and has_claims(model, certificate):
        return linear.check_proved(model, certificate, seconds=seconds, memory=memory)
    try:
        derived = None if model.system is None else model.rederived(model.system)
    except NoGuaranteeError as error:
        return Verdict(
            method="proved", outcome="refuted", certificate=certificate.revised(), reason=str(error)
        )
    if derived is None:
        raise InvalidInputError(
            "this certificate rests on sampled steps, and a proof needs one that was made from "
            'the equations of the true system: use the method "sampled" or "conformal"'
        )
    # The derivation is the proof, so the certificate must be just what it gives.
    expected = derived.certificate
    claimed = certificate.revised(grade="proved", conformal=None)
    if model.fingerprint_with(claimed) != expected.fingerprint:
        reason = "the certificate is not the one that follows from the constants"
        return Verdict(
            method="proved", outcome="unknown", certificate=certificate.revised(), reason=reason
        )
    return Verdict(
        method="proved", outcome="proved", certificate=certificate.revised(grade="proved")
    )
