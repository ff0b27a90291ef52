"""Checking any model's certificate afresh."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any, cast

from latent_envs.arrays import as_count, as_number, as_rows, require_choice
from latent_envs.certification.conformal import check_conformal
from latent_envs.certification.transitions import check_by_attack
from latent_envs.errors import InvalidInputError
from latent_envs.models import Certificate, Evidence, LatentModel, ModelLike, load_model
from latent_envs.models.certificate import VACUOUS
from latent_envs.models.family import evidence_on, family_of
from latent_envs.models.grading import Verdict, derived_for
from latent_envs.models.polytope import Polytope
from latent_envs.systems.base import System
from latent_envs.tasks.coverage import Coverage, coverage
from latent_envs.tasks.episodes import EpisodeRunner
from latent_envs.tasks.safety import is_given
from latent_envs.tasks.task import EnvLike, make_task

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
    env: EnvLike | System | None = None,
    safe: Any = None,
    reset_options: Mapping[str, Any] | None = None,
    policy: Any = "random",
    confidence: float = 0.95,
    episodes: int = 200,
    horizon: int | None = None,
    domain: Any = None,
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
        env: The environment to run, if not the one that the model names, or a ``System``. A
            hand-written model is proved against its equations.
        safe: What is safe in it, as for ``train``.
        reset_options: Passed to ``env.reset``, on top of the model's own.
        policy: What proposes actions in a conformal calibration: a name, a function of the state,
            or an object with ``predict``. Its ``reset()``, if any, begins each episode.
        confidence: The probability with which a conformal bound holds.
        episodes: How many episodes calibrate it.
        horizon: The most steps in each.
        domain: For the proof of a hand-written model, the low and high corners ``(2, n)`` of the
            states to cover. By default a box is put around its set.
    """
    loaded = load_model(model)
    env = env.make_env() if isinstance(env, System) else env
    if env is not None and method == "proved" and loaded.hand_written:
        task = make_task(env, loaded.task, stepped=False)
        loaded, env = loaded if task.system is None else loaded.bound_to(task.system), task.env
    if env is not None and loaded.system is not None:
        task = make_task(env, loaded.task, safe=safe, stepped=False)
        loaded, env = derived_for(loaded, task), task.env
    certificate = loaded.certificate if kind is None else loaded.certificate_for(kind)
    if method is None:
        method = certificate.grade if certificate.grade in METHODS else "sampled"
    require_choice(method, METHODS, "method")
    seed = as_count(seed, "seed", at_least=0)
    samples = None if samples is None else as_count(samples, "samples", at_least=100)
    own_task = is_given(safe) or bool(reset_options)
    if method == "proved" and own_task:
        raise InvalidInputError(
            "a proof is about the model's own safe set and starts: to check others, use the "
            'method "sampled" or "conformal"'
        )
    if domain is not None and not (method == "proved" and loaded.hand_written):
        raise InvalidInputError("domain is only for the proof of a hand-written model")
    family = family_of(loaded)
    # An environment that is named is checked first, so that none is ignored.
    connect = cache(partial(connection, loaded, env, safe, reset_options))
    runner, found = connect() if env is not None or own_task else (None, Coverage())
    if method != "proved" and runner is not None and runner.task.sensing != loaded.task.sensing:
        # Episodes say nothing of an error that did not act in them.
        cause = (
            f"its episodes have {runner.task.sensing}, and cannot vouch for {loaded.task.sensing}"
        )
        Coverage(differences=[cause] * (loaded.system is not None)).require()
    evidence: Evidence | None
    if method == "proved":
        seconds = as_number(seconds, "seconds", at_least=0.0)
        memory = as_number(memory, "memory", above=0.0)
        if runner is not None and found.watched:
            # The prover knows nothing of these wrappers, so they must show that they do nothing.
            probe = check_by_attack(loaded, certificate, runner, seed=seed, steps=2000)
            if not probe.holds:
                cause = f"a proof needs that {' and '.join(found.watched)}, but {probe.reason}"
                Coverage(differences=[cause]).require()
        claimed = certificate if domain is None else _within(certificate, domain, loaded)
        evidence = family.prove(loaded, claimed, seconds=seconds, memory=memory)
    elif certificate.vacuous:
        evidence = evidence_on(loaded, certificate, method)("vacuous", VACUOUS)
    elif (known := family.known_failure(loaded, certificate)) is not None:
        reason = "an unsafe step of training ended in the certified set"
        evidence = evidence_on(loaded, certificate, method)("refuted", reason, counterexample=known)
    elif method == "conformal":
        runner, found = connect()
        options = {"confidence": confidence, "episodes": episodes, "horizon": horizon, "seed": seed}
        evidence = check_conformal(loaded, certificate, runner, policy, **cast(Any, options))
    else:
        evidence = family.search(loaded, certificate, seed=seed, samples=samples or 100_000)
        if evidence is None or (runner is not None and evidence.holds):
            runner, found = connect()
            attack = check_by_attack(
                loaded, certificate, runner, seed=seed, steps=samples or 20_000
            )
            # The equations have vouched for the model's own task, whatever this one is.
            evidence = attack if evidence is None else replace(attack, task=None)
    if found.unchecked and loaded.system is not None:
        noted = evidence.certificate.annotated(assumptions=found.unchecked)
        evidence = replace(evidence, certificate=noted)
    return Verdict.of(evidence, certificate)


def _within(certificate: Certificate, domain: Any, model: LatentModel) -> Certificate:
    corners = as_rows(domain, model.state_size, "domain")[0]
    if len(corners) != 2 or (corners[0] >= corners[1]).any():
        raise InvalidInputError(f"domain must be the low and high corners of a box, got {domain!r}")
    return certificate.revised(domain=Polytope.box(*corners), conditional=True)


def connection(
    model: LatentModel, env: EnvLike | None, safe: Any, reset_options: Mapping[str, Any] | None
) -> tuple[EpisodeRunner, Coverage]:
    """What runs the environment given, or else the model's own. One not covered is refused."""
    own = model.task
    task = make_task(env, own, safe=safe, reset_options=reset_options)
    if own.system is not None and task.safety and (own.safe_set or {}).get("cost"):
        # A system's own safe set still counts: another rule can only add to it.
        task = task.with_goal(replace(task.safety, cost=True), task.reset_options)
    found = coverage(own, task)
    if not own.binding:
        # Such a model is for whatever it is measured on, wrappers and all.
        found.faults.clear()
    found.require()
    watched = bool(found.watched)
    return EpisodeRunner(task, watched=watched, memory=model.memory, layout=model.layout), found
