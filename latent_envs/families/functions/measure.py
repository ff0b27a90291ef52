"""Replacing an assumed bound on a model's error by a measured one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from latent_envs.arrays import ROUNDING, as_count, as_number
from latent_envs.bounds.transfer import Time, lyapunov_transfer
from latent_envs.certification import probes
from latent_envs.certification.methods import connection
from latent_envs.certification.transitions import check_transitions
from latent_envs.errors import InvalidInputError, NoGuaranteeError
from latent_envs.models import Certificate, LatentModel, grading
from latent_envs.tasks.episodes import EpisodeRunner
from latent_envs.tasks.task import EnvLike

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
    survives one. On any other environment, the grade is ``"assumed"`` again.

    Args:
        model: A model from ``LatentModel.from_functions``.
        env: The environment, or its id.
        samples: How many steps each attack takes.
        headroom: The share that is added to the largest error that was seen.
        seed: Fixes the attacks and their starts.
        safe: What is safe, as for ``train``.
        reset_options: Passed to ``env.reset``.
    """
    if not getattr(model, "hand_written", False):
        raise InvalidInputError(
            "this model's error was measured in training: check it with certify"
        )
    runner, _ = connection(model, env, safe, reset_options)
    rng = np.random.default_rng([as_count(seed, "seed", at_least=0), 0x3EA])
    steps, scale = (
        as_count(samples, "samples", at_least=100),
        1.0 + as_number(headroom, "headroom", at_least=0.0),
    )
    held = model.certificates.values()
    measured = [_measured(model, item.revised(), runner, steps, scale, rng) for item in held]
    return replace(model, origin=runner.task.origin).with_certificates(*measured)


def _measured(
    model: LatentModel,
    certificate: Certificate,
    runner: EpisodeRunner,
    steps: int,
    scale: float,
    rng: np.random.Generator,
) -> Certificate:
    for _ in range(_ROUNDS):
        trial = model.with_certificates(certificate)
        runs = probes.attack(trial, certificate.kind, runner, rng, steps)
        error = float(model.conjugacy_error(runs.states, runs.actions, runs.next_states).max())
        if error <= certificate.gamma + ROUNDING:
            found = check_transitions(trial, trial.certificate, runs, runner.task)
            if not found.holds:
                raise NoGuaranteeError(
                    f"the model's error is within γ = {certificate.gamma:g}, yet {found.reason}, "
                    f"such as the state and action {found.counterexample}"
                )
            measured = (
                f"the model's error is at most γ = {certificate.gamma:g}, "
                f"as on {len(runs)} true steps"
            )
            notes = (measured, *certificate.assumptions[1:])
            certificate = certificate.revised(assumptions=notes, details=found.figures)
            return grading.grade(replace(found, certificate=certificate))
        certificate = certificate.revised(gamma=scale * error)
        if certificate.kind == "lyapunov":
            constants = certificate.lipschitz, certificate.gamma, certificate.rate
            level = lyapunov_transfer(*constants, time=cast(Time, model.time)).attractive_level
            certificate = certificate.revised(attractive_level=level)
        if certificate.vacuous:
            raise NoGuaranteeError(f"with the measured γ = {certificate.gamma:g}, c ≤ α₀ fails")
    raise NoGuaranteeError(
        f"the model's error keeps growing under attack, to {certificate.gamma:g}"
    )
