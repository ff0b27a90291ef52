"""Counterexamples for training, from the prover or from a search alone."""

from collections.abc import Callable

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.certification.claims import Claim, Loop, claims_of
from latent_envs.certification.search import find_failures, sample_points, sample_set
from latent_envs.errors import TrainingError

_SAMPLES = 40_000
_PROOF_SECONDS = 300.0


class Critic:
    """``counts`` says how many counterexamples each source has given."""

    def __init__(
        self, rng: np.random.Generator, report: Callable[[str], None], *, proves: bool
    ) -> None:
        self._rng, self.report = rng, report
        self.grade = "proved" if proves else "sampled"
        self.counts = {"prover": 0, "search": 0}

    def objections(self, loop: Loop) -> dict[str, Floats]:
        """The points at which each false claim fails. None at all earns ``grade``."""
        if not loop.is_well_scaled():
            raise TrainingError("the weights are too large for rounding to be bounded")
        found = {}
        for claim in claims_of(loop):
            seeds = self._refute(claim) if self.grade == "proved" else None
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
        return found

    def _refute(self, claim: Claim) -> Floats:
        proof = claim.prove(_PROOF_SECONDS)
        if proof.status == "unknown":
            raise TrainingError(
                f"the prover could not settle whether {claim.name}; "
                "train with --no-prove for a sampled certificate"
            )
        return proof.counterexamples
