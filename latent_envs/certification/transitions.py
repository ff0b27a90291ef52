"""Checking a certificate on true transitions that were not used to make it."""

import numpy as np

from latent_envs.arrays import ROUNDING, Bools, Floats
from latent_envs.certification import probes
from latent_envs.control import SafetyFilter
from latent_envs.control.step_check import StepCheck
from latent_envs.errors import InvalidInputError
from latent_envs.models import Certificate, Evidence, LatentModel
from latent_envs.models.family import evidence_on
from latent_envs.models.rule import UNCOVERED
from latent_envs.tasks.episodes import EpisodeRunner, Experience
from latent_envs.tasks.task import Task

FEWEST_TRANSITIONS = 50


class Judge:
    """Says of true steps what the monitor would say, and why they contradict a certificate."""

    def __init__(self, model: LatentModel, certificate: Certificate) -> None:
        model = model.with_certificates(certificate)
        self.shield = SafetyFilter(model, certificate.kind)
        self._check = StepCheck(model, self.shield.certificate)

    def certified(self, runs: Experience) -> Bools:
        """The monitor's ``certified`` for each row, if the row was safe too."""
        kept = self._check.check_batch(runs.states, runs.actions, runs.next_states)[0]
        covered = ~np.isin(self.shield(runs.states, runs.actions).status, UNCOVERED)
        started = self._check.check_start(runs.states)[0]
        return np.asarray(kept & covered & (started | ~runs.first) & ~runs.unsafe)

    def faults(self, runs: Experience) -> tuple[dict[str, Bools], Floats]:
        """Which rows contradict the certificate, by cause, and each row's model error.

        A row counts only if it starts in the certified set, with an action that the filter sends.
        """
        model, certificate = self.shield.model, self.shield.certificate
        errors = model.error_rows(runs.states, runs.actions, runs.next_states)
        sizes = np.linalg.norm(errors, axis=1)
        blocks = np.array_split(errors, 1 + len(errors) // 2048)
        tolerated = np.concatenate([certificate.function.tolerates(block) for block in blocks])
        tolerated &= sizes <= certificate.gamma + ROUNDING
        unbounded = certificate.revised(domain=None) if certificate.conditional else certificate
        values = certificate.function(model.encode_rows(runs.next_states))
        stays = unbounded.admits(runs.next_states, values)
        if certificate.function.leeway:
            stays = certificate.may_follow(runs.next_states)
        statuses = self.shield(runs.states, runs.actions).status
        faults = {
            "the step is unsafe": runs.unsafe,
            "the model error is above its bound": ~tolerated,
            "the state leaves the certified set": ~stays,
            "the filter finds no action": statuses == "infeasible",
        }
        return faults, sizes


def check_transitions(
    model: LatentModel, certificate: Certificate, runs: Experience, task: Task | None
) -> Evidence:
    """Judge filtered runs of a task, or of a log. Steps from outside the set are only counted."""
    inside = certificate.contains(runs.states)
    if inside.sum() < FEWEST_TRANSITIONS:
        raise InvalidInputError(
            f"only {inside.sum()} of {len(runs)} transitions start in the certified set, and a "
            f"check needs {FEWEST_TRANSITIONS}: are the reset options those of training?"
        )
    judged = runs.select(inside)
    faults, sizes = Judge(model, certificate).faults(judged)
    figures = {
        "transitions": len(judged),
        "sampled_gamma": float(sizes.max()),
        "share_of_steps_certified": float(inside.mean()),
        "share_of_starts_certified": float(inside[runs.first].mean()),
    }
    found = evidence_on(model, certificate, "sampled", figures=figures, task=task)
    for cause, rows in faults.items():
        if rows.any():
            row = int(np.where(rows, sizes, -1.0).argmax())
            point = np.concatenate([judged.states[row], judged.actions[row]])
            reason = f"{cause}, on {rows.sum()} of {len(judged)} transitions"
            return found("refuted", reason, counterexample=point)
    return found("holds")


def check_by_attack(
    model: LatentModel, certificate: Certificate, runner: EpisodeRunner, *, seed: int, steps: int
) -> Evidence:
    """Attack the filter on the true system for ``steps`` fresh steps, and judge them."""
    rng = np.random.default_rng([seed, 0x5A3])
    runs = probes.attack(model, certificate.kind, runner, rng, steps)
    return check_transitions(model, certificate, runs, runner.task)
