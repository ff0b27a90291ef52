"""Checking any model's certificate afresh."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from latent_envs.arrays import as_count, as_number, require_choice
from latent_envs.certification import linear, neural_proof, neural_sampled, probes
from latent_envs.certification.claims import has_claims
from latent_envs.certification.conformal import check_conformal
from latent_envs.certification.plant import Policy
from latent_envs.certification.target import EnvLike, plant_for
from latent_envs.certification.transitions import check_transitions
from latent_envs.certification.verdict import Verdict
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
    if method == "proved":
        budget = as_number(seconds, "seconds", at_least=0.0), as_number(memory, "memory", above=0.0)
        return _prove(loaded, certificate, *budget)
    if certificate.vacuous:
        reason = "the attractive level is above the invariant level"
        return Verdict(
            method=method, outcome="vacuous", certificate=certificate.revised(), reason=reason
        )
    if method == "sampled" and env is None:
        if isinstance(loaded, NeuralModel):
            return neural_sampled.check_sampled(
                loaded, certificate, seed=seed, samples=samples or 100_000
            )
        if isinstance(loaded, LinearModel) and has_claims(loaded, certificate):
            return linear.check_sampled(loaded, certificate, seed=seed, samples=samples or 100_000)
    plant = plant_for(loaded, env, safe, reset_options)
    if method == "sampled":
        rng = np.random.default_rng([seed, 0x5A3])
        runs = plant.run(probes.attacks(loaded, certificate.kind), rng, samples or 20_000)
        return check_transitions(loaded, certificate, runs)
    return check_conformal(
        loaded,
        certificate,
        plant,
        policy=policy,
        confidence=confidence,
        episodes=episodes,
        horizon=horizon,
        seed=seed,
    )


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
