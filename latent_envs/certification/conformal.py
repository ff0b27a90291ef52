"""A split-conformal bound on the largest model error in an episode."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from latent_envs.arrays import ROUNDING, as_count
from latent_envs.bounds.conformal import conformal_bound, episodes_needed
from latent_envs.certification import probes
from latent_envs.certification.plant import Experience, Plant, Policy, PolicyMaker
from latent_envs.certification.transitions import faults_in, filter_for
from latent_envs.certification.verdict import Verdict
from latent_envs.control import SafetyFilter
from latent_envs.envs.safety import Safety, import_callable
from latent_envs.errors import InvalidInputError
from latent_envs.models import Certificate, ConformalBound, LatentModel, LearnedModel
from latent_envs.progress import progress_bar

POLICIES = ("random", "attack", "latent-lqr")


def _policy_maker(model: LatentModel, policy: str | Policy) -> tuple[PolicyMaker, str]:
    if policy == "random":
        return partial(probes.uniform, model), "uniform random actions"
    if policy == "attack":
        return partial(probes.mixture, model), "a mixture of random, held and wandering actions"
    if policy == "latent-lqr" and isinstance(model, LearnedModel):
        return partial(probes.regulate, model), "latent LQR"
    if isinstance(policy, str) and ":" in policy:
        imported = import_callable(policy)
        return lambda rng: lambda state: imported(state.copy()), policy
    if isinstance(policy, str) or not callable(policy):
        raise InvalidInputError(
            'the policy must be "random", "attack", "latent-lqr" (for a learned model), '
            f"module:function or a function of the state, got {policy!r}"
        )
    return lambda rng: lambda state: policy(state.copy()), getattr(
        policy, "__name__", type(policy).__name__
    )


def calibrate(
    model: LatentModel,
    certificate: Certificate,
    episodes: Iterable[Experience],
    confidence: float,
    *,
    horizon: int,
    policy: str,
    starts: str,
    safety: Safety | None,
) -> Verdict:
    """Bound the error from whole, independent episodes that played no part in the model.

    The grade "conformal" needs more than a small error: at the same confidence, a new episode
    must be safe and certified on every step.
    """
    shield = filter_for(model, certificate)
    errors, failed, contradiction = [], [], None
    for episode in episodes:
        faults, sizes = faults_in(shield, episode)
        inside, faulty = certificate.contains(episode.states), np.any(list(faults.values()), axis=0)
        errors.append(sizes.max())
        failed.append(float(faulty.any() or not inside.all()))
        if contradiction is None and (inside & faulty).any():
            row = int((inside & faulty).argmax())
            contradiction = np.concatenate([episode.states[row], episode.actions[row]])
    failures = int(sum(failed))
    bound = ConformalBound(
        gamma=conformal_bound(errors, confidence),
        confidence=confidence,
        episodes=len(errors),
        horizon=horizon,
        policy=policy,
        starts=starts,
        details={
            "episodes_not_wholly_certified": failures,
            "safe_set": None if safety is None else safety.to_stored(),
        },
    )
    outcome, reason = "holds", ""
    if conformal_bound(failed, confidence) > 0.0 or bound.gamma > certificate.gamma + ROUNDING:
        outcome = "unknown" if contradiction is None else "refuted"
        reason = f"{failures} of {len(failed)} episodes were not safe and certified throughout"
    elif contradiction is not None and certificate.grade == "proved":
        outcome, reason = "refuted", "a true step contradicts what was proved"
    return Verdict(
        method="conformal",
        outcome=outcome,
        certificate=certificate.revised(
            grade="conformal" if outcome == "holds" else "assumed", conformal=bound
        ),
        reason=reason,
        figures={"conformal_gamma": bound.gamma, "episodes_not_wholly_certified": failures},
        counterexample=contradiction if outcome == "refuted" else None,
    )


def check_conformal(
    model: LatentModel,
    certificate: Certificate,
    plant: Plant,
    *,
    policy: str | Policy = "random",
    confidence: float = 0.95,
    episodes: int = 200,
    horizon: int | None = None,
    seed: int = 0,
) -> Verdict:
    """Run ``policy`` behind the filter for fresh episodes, and calibrate on them."""
    if as_count(episodes, "episodes") < episodes_needed(confidence):
        raise InvalidInputError(
            f"a confidence of {confidence} needs at least {episodes_needed(confidence)} episodes, "
            f"got {episodes}"
        )
    steps = plant.horizon if horizon is None else as_count(horizon, "horizon")
    steps = min(steps, plant.time_limit or steps)
    make_policy, name = _policy_maker(model, policy)
    filtered = probes.behind(SafetyFilter(model, certificate.kind), make_policy)

    def run() -> Iterable[Experience]:
        with progress_bar("Calibrating", episodes) as advance:
            for index in range(episodes):
                yield plant.episode(
                    filtered, np.random.default_rng([seed, 0xC0F, index]), steps, whole=True
                )
                advance(index + 1)

    return calibrate(
        model,
        certificate,
        run(),
        confidence,
        horizon=steps,
        policy=f"{name}, behind the {certificate.kind} filter",
        starts=plant.describe_starts(),
        safety=plant.safety,
    )
