"""A split-conformal bound on the largest model error in an episode."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from latent_envs.arrays import as_count
from latent_envs.bounds.conformal import conformal_bound, episodes_needed
from latent_envs.certification import probes
from latent_envs.certification.transitions import Judge
from latent_envs.control import SafetyFilter
from latent_envs.errors import InvalidInputError
from latent_envs.models import Certificate, ConformalBound, Evidence, LatentModel, LearnedModel
from latent_envs.models.family import evidence_on
from latent_envs.policies import begin_episode
from latent_envs.progress import progress_bar
from latent_envs.tasks.episodes import EpisodeRunner, Experience, Policy, PolicyMaker
from latent_envs.user_code import import_object


def _policy_maker(
    model: LatentModel, runner: EpisodeRunner, policy: Any
) -> tuple[PolicyMaker, str]:
    if policy == "random":
        return partial(probes.uniform, model), "uniform random actions"
    if policy == "attack":
        return partial(probes.mixture, model), "a mixture of random, held and wandering actions"
    if policy == "latent-lqr" and isinstance(model, LearnedModel):
        return partial(probes.regulate, model), "latent LQR"
    found = import_object(policy) if isinstance(policy, str) and ":" in policy else policy
    if not (callable(found) or hasattr(found, "predict")):
        raise InvalidInputError(
            'the policy must be "random", "attack", "latent-lqr" (for a learned model), '
            f"module:function, a function of the state or have predict(), got {policy!r}"
        )

    def begin(rng: np.random.Generator) -> Policy:
        act = begin_episode(found)
        if runner.layout.leaves:
            return lambda state: act(copy.deepcopy(runner.observation))
        memory = model.memory
        return lambda state: act(state.copy() if memory is None else memory.measured(state))

    name = getattr(policy, "__name__", type(policy).__name__)
    return begin, policy if isinstance(policy, str) else name


def calibrate(
    model: LatentModel,
    certificate: Certificate,
    episodes: Iterable[Experience],
    confidence: float,
    *,
    horizon: int,
    policy: str,
    starts: str,
    safe_set: Mapping[str, Any] | None,
    **details: Any,
) -> Evidence:
    """Bound the error from whole, independent episodes that played no part in the model.

    An episode that is not safe and certified on every step scores infinity, so that one bound is
    about both. If that bound is infinite, the one that is recorded is about the error alone.
    """
    judge, errors, failed, contradiction = Judge(model, certificate), [], [], None
    for episode in episodes:
        faults, sizes = judge.faults(episode)
        errors.append(sizes.max())
        failed.append(not judge.certified(episode).all())
        against = certificate.contains(episode.states) & np.any(list(faults.values()), axis=0)
        if contradiction is None and against.any():
            row = int(against.argmax())
            contradiction = np.concatenate([episode.states[row], episode.actions[row]])
    joint, failures = conformal_bound(np.where(failed, np.inf, errors), confidence), sum(failed)
    bound = ConformalBound(
        gamma=joint if joint < np.inf else conformal_bound(errors, confidence),
        confidence=confidence,
        episodes=len(errors),
        horizon=horizon,
        policy=policy,
        starts=starts,
        details={"episodes_not_wholly_certified": failures, "safe_set": safe_set, **details},
    )
    figures = {"conformal_gamma": bound.gamma, "episodes_not_wholly_certified": failures}
    found = evidence_on(model, certificate.annotated(conformal=bound), "conformal", figures=figures)
    if joint == np.inf:
        reason = f"{failures} of {len(failed)} episodes were not safe and certified throughout"
        outcome = "unknown" if contradiction is None else "refuted"
        return found(outcome, reason, counterexample=contradiction)
    if contradiction is not None and certificate.grade == "proved":
        reason = "a true step contradicts what was proved"
        return found("refuted", reason, counterexample=contradiction)
    return found("holds")


def check_conformal(
    model: LatentModel,
    certificate: Certificate,
    runner: EpisodeRunner,
    policy: Any = "random",
    *,
    confidence: float = 0.95,
    episodes: int,
    horizon: int | None,
    seed: int,
) -> Evidence:
    """Run ``policy`` behind the filter for fresh episodes, and calibrate on them."""
    if as_count(episodes, "episodes") < episodes_needed(confidence):
        raise InvalidInputError(
            f"a confidence of {confidence} needs at least {episodes_needed(confidence)} episodes, "
            f"got {episodes}"
        )
    steps = runner.horizon if horizon is None else as_count(horizon, "horizon")
    steps = min(steps, runner.time_limit or steps)
    make_policy, name = _policy_maker(model, runner, policy)
    filtered = probes.behind(SafetyFilter(model, certificate.kind), make_policy)

    def run() -> Iterable[Experience]:
        with progress_bar("Calibrating", episodes) as advance:
            for index in range(episodes):
                yield runner.episode(
                    filtered, np.random.default_rng([seed, 0xC0F, index]), steps, whole=True
                )
                advance(index + 1)

    evidence = calibrate(
        model,
        certificate,
        run(),
        confidence,
        horizon=steps,
        policy=f"{name}, behind the {certificate.kind} filter",
        starts=runner.describe_starts(),
        safe_set=runner.task.origin.safety,
        disturbance=runner.task.disturbance,
        **({"sensor_noise": noise} if (noise := runner.task.sensor_noise) else {}),
    )
    return replace(evidence, task=runner.task)
