"""Counterexamples for training, from the prover or from a search alone."""

from collections.abc import Callable

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.errors import TrainingError
from latent_envs.families.linear.claims import Claim, Loop, broken_side_condition, claims_of
from latent_envs.families.linear.search import find_failures, sample_points, sample_set
from latent_envs.models import Certificate, grading
from latent_envs.models.family import evidence_on

_SAMPLES = 40_000
_PROOF_SECONDS = 300.0


class CounterexampleSearch:
    """``counts`` says how many counterexamples each source has given."""

    def __init__(
        self, rng: np.random.Generator, report: Callable[[str], None], *, proves: bool
    ) -> None:
        self._rng, self.report = rng, report
        self.proves = proves
        self.counts = {"prover": 0, "search": 0}

    def examine(self, loop: Loop) -> tuple[dict[str, Floats], Certificate]:
        """The points at which each false claim fails, and the certificate with what it earned."""
        if not loop.is_well_scaled():
            raise TrainingError("the weights are too large for rounding to be bounded")
        found = {}
        for claim in claims_of(loop):
            seeds = self._refute(claim) if self.proves else None
            if seeds is not None and not len(seeds):
                continue
            # The prover stops at the first failures that it meets; the worst ones teach more.
            points = sample_points(loop, claim, sample_set(loop, self._rng, _SAMPLES), self._rng)
            seeds = points[:0] if seeds is None else seeds
            worst = find_failures(claim, np.vstack([seeds, points]), self._rng)[1]
            failures = np.unique(np.vstack([seeds, worst]), axis=0)
            self.counts["prover"] += len(seeds)
            self.counts["search"] += len(failures) - len(seeds)
            if len(failures):
                found[claim.name] = failures
                self.report(f"{len(failures)} counterexamples to: {claim.name}")
        method, passed = ("proved", "proved") if self.proves else ("sampled", "holds")
        outcome = "refuted" if found or broken_side_condition(loop) else passed
        return found, grading.grade(evidence_on(loop.model, loop.certificate, method)(outcome))

    def _refute(self, claim: Claim) -> Floats:
        proof = claim.prove(_PROOF_SECONDS)
        if proof.status == "unknown":
            raise TrainingError(
                f"the prover could not settle whether {claim.name}; "
                "train with --no-prove for a sampled certificate"
            )
        return proof.counterexamples
