"""A quadratic Lyapunov certificate for a linear model of a system whose equations are known."""

import dataclasses
from functools import partial

import numpy as np

from latent_envs.arrays import Array
from latent_envs.bounds.transfer import direct_transfer
from latent_envs.errors import TrainingError
from latent_envs.families.linear.claims import (
    ERROR,
    FILTERED,
    REGULATED,
    Claim,
    Loop,
    Terms,
    claims_of,
)
from latent_envs.families.linear.learning.counterexamples import CounterexampleSearch
from latent_envs.families.linear.learning.ellipsoid import EllipsoidSearch
from latent_envs.families.linear.learning.enlarge import guarantee_fields
from latent_envs.families.linear.model import LinearModel, QuadraticLyapunov
from latent_envs.families.linear.search import find_failures, sample_points, sample_set
from latent_envs.models import Certificate
from latent_envs.systems import RegulatedSystem

_ATTEMPTS = 3
# Room in V, whose invariant level is 1, for a proof to end quickly.
_SLACK = 1e-3


def _first_goal(claim: Claim, points: Array) -> Terms:
    premises, goals = claim.terms(points)
    return premises, goals[:1]


def _tightened(model: LinearModel, draft: Certificate, rng: np.random.Generator) -> Certificate:
    """Set γ, the attractive level and the ceiling a little beyond the worst cases of a search."""
    # With γ = 1 and c = 0, each claim's first goal falls short by just what has to be allowed.
    loop = Loop(model, draft.revised(attractive_level=0.0, gamma=1.0))
    states, worst = sample_set(loop, rng, 100_000), {}
    for claim in claims_of(loop)[1:]:
        first = dataclasses.replace(claim, terms=partial(_first_goal, claim))
        worst[claim.name] = find_failures(first, sample_points(loop, claim, states, rng), rng)[0]
    assert isinstance(draft.function, QuadraticLyapunov)
    residual = max(worst[REGULATED], 0.0) + _SLACK
    return draft.revised(
        function=QuadraticLyapunov(
            draft.function.factor, draft.rate - worst[FILTERED] - 10 * _SLACK
        ),
        gamma=1.05 * float(np.sqrt(1.0 + 2.0 * worst[ERROR])),
        attractive_level=direct_transfer(residual, draft.details["true_rate"]).attractive_level,
    )


def direct_lyapunov(
    model: LinearModel,
    system: RegulatedSystem,
    search: CounterexampleSearch,
    rng: np.random.Generator,
) -> tuple[LinearModel, Certificate]:
    """The model with a tuned LQR gain, and a certificate against which the search has nothing."""
    for _ in range(_ATTEMPTS):
        ellipsoid = EllipsoidSearch(model, system, rng).best()
        if max(ellipsoid.growth, ellipsoid.rate) >= 1.0:
            continue
        tuned = dataclasses.replace(model, gain=ellipsoid.gain)
        draft = Certificate(
            kind="lyapunov",
            function=QuadraticLyapunov(ellipsoid.factor),
            gamma=0.0,
            lipschitz=2.0 * float(np.linalg.norm(ellipsoid.factor, 2)),
            rate=ellipsoid.rate,
            attractive_level=0.0,
            invariant_level=1.0,
            domain=ellipsoid.domain,
            details={"true_rate": 1.0 - 0.6 * (1.0 - ellipsoid.growth)},
        )
        draft = draft.revised(**guarantee_fields(system))
        scope = "the attractive level is that of latent LQR; the filter keeps the invariant level"
        candidate = _tightened(tuned, draft.annotated(assumptions=[scope]), rng)
        search.report(
            f"V falls at ρ = {candidate.rate:.4f}, with c/α₀ = {candidate.attractive_level:.2f}"
        )
        if not candidate.vacuous:
            found, certificate = search.examine(Loop(tuned, candidate))
            if not found:
                return tuned, certificate
    raise TrainingError("no level of a quadratic V is invariant and holds the start states")
