"""Replacing an assumed bound on a model's error by a measured one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from latent_envs.arrays import ROUNDING, as_count, as_number
from latent_envs.certification import probes
from latent_envs.certification.plant import Plant
from latent_envs.certification.target import EnvLike, plant_for
from latent_envs.certification.transitions import check_transitions
from latent_envs.errors import InvalidInputError, NoGuaranteeError
from latent_envs.models import Certificate, LatentModel
from latent_envs.models.custom import FunctionModel

_ROUNDS = 5


def measure_conjugacy(
    model: LatentModel,
    env: EnvLike,
    *,
    samples: int = 2000,
    headroom: float = 0.2,
    seed: int = 0,
    safe: Any = None,
    reset_options: Mapping[str, Any] | None = None,
) -> LatentModel:
    """Measure a ``from_functions`` model's error on ``env``, and return it graded ``"sampled"``.

    The filter is attacked for ``samples`` steps. If an error is above γ, γ is raised to it plus
    the share ``headroom``, and a fresh attack follows. ``NoGuaranteeError`` says why, if no γ
    survives one.
    """
    if not isinstance(model, FunctionModel):
        raise InvalidInputError(
            "this model's error was measured in training: check it with certify"
        )
    plant = plant_for(model, env, safe, reset_options)
    rng = np.random.default_rng([as_count(seed, "seed", at_least=0), 0x3EA])
    steps, scale = (
        as_count(samples, "samples", at_least=100),
        1.0 + as_number(headroom, "headroom", at_least=0.0),
    )
    return model.with_certificates(
        *(_measured(model, item, plant, steps, scale, rng) for item in model.certificates.values())
    )


def _measured(
    model: LatentModel,
    certificate: Certificate,
    plant: Plant,
    steps: int,
    scale: float,
    rng: np.random.Generator,
) -> Certificate:
    for _ in range(_ROUNDS):
        trial = model.with_certificates(certificate)
        runs = probes.attack(trial, certificate.kind, plant, rng, steps)
        error = float(model.conjugacy_error(runs.states, runs.actions, runs.next_states).max())
        if error <= certificate.gamma + ROUNDING:
            verdict = check_transitions(trial, trial.certificate, runs)
            if not verdict.holds:
                raise NoGuaranteeError(
                    f"the model's error is within γ = {certificate.gamma:g}, yet {verdict.reason}, "
                    f"such as the state and action {verdict.counterexample}"
                )
            measured = (
                f"the model's error is at most γ = {certificate.gamma:g}, "
                f"as on {len(runs)} true steps"
            )
            return certificate.revised(
                grade="sampled",
                assumptions=(measured, *certificate.assumptions[1:]),
                details=verdict.figures,
            )
        certificate = certificate.revised(gamma=scale * error)
        if certificate.kind == "lyapunov":
            decay = certificate.rate if model.time == "continuous" else 1.0 - certificate.rate
            level = certificate.lipschitz * certificate.gamma / decay
            certificate = certificate.revised(attractive_level=level)
        if certificate.vacuous:
            raise NoGuaranteeError(f"with the measured γ = {certificate.gamma:g}, c ≤ α₀ fails")
    raise NoGuaranteeError(
        f"the model's error keeps growing under attack, to {certificate.gamma:g}"
    )
