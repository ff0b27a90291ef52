"""Counterexamples for training: from a search while it finds any, then from the prover."""

from collections.abc import Callable

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.certification.claims import Claim, Loop, claims_of
from latent_envs.certification.search import find_failures, sample_points, sample_set
from latent_envs.errors import TrainingError

_SAMPLES = 40_000
_PROOF_SECONDS = 120.0


class Critic:
    def __init__(
        self, rng: np.random.Generator, report: Callable[[str], None], *, proves: bool
    ) -> None:
        self._rng, self.report = rng, report
        self.grade = "proved" if proves else "sampled"
        self.counts = {"search": 0, "prover": 0}

    def objections(self, loop: Loop) -> dict[str, Floats]:
        """The points at which each false claim fails. None at all earns ``grade``."""
        if not loop.is_well_scaled():
            raise TrainingError("the weights are too large for rounding to be bounded")
        claims, states = claims_of(loop), sample_set(loop, self._rng, _SAMPLES)
        found = self._collect(
            "search",
            claims,
            lambda claim: find_failures(
                claim, sample_points(loop, claim, states, self._rng), self._rng
            )[1],
        )
        if found or self.grade != "proved":
            return found
        return self._collect("prover", claims, self._refute)

    def _collect(
        self, source: str, claims: list[Claim], attack: Callable[[Claim], Floats]
    ) -> dict[str, Floats]:
        found = {claim.name: points for claim in claims if len(points := attack(claim))}
        for name, points in found.items():
            self.counts[source] += len(points)
            self.report(f"the {source} found {len(points)} counterexamples to: {name}")
        return found

    def _refute(self, claim: Claim) -> Floats:
        proof = claim.prove(_PROOF_SECONDS)
        self.report(f"{proof.status} with {proof.boxes} boxes: {claim.name}")
        if proof.status == "unknown":
            raise TrainingError(
                f"the prover ran out of time on the claim that {claim.name}; "
                "train without a proof to get a sampled certificate"
            )
        if proof.status == "proved":
            return proof.counterexamples
        # The prover stops at the first failures that it meets; the worst ones teach more.
        return np.vstack(
            [find_failures(claim, proof.counterexamples, self._rng)[1], proof.counterexamples]
        )
