"""Proves a neural Lyapunov certificate's own γ, L, ρ and α₀, on its bounded domain.

The result stays conditional: it holds while the true state is in that domain.
"""

import time
from typing import Any

from latent_envs.arrays import ROUNDING, as_number
from latent_envs.certification import neural_claims as claims
from latent_envs.certification.neural_sampled import attractive_level, inconsistency
from latent_envs.certification.neural_sets import subject_of
from latent_envs.certification.verdict import Verdict
from latent_envs.models import Certificate, LatentModel
from latent_envs.progress import progress_bar
from latent_envs.prover import prove

# δ in V⁺ ≤ ρV + δ, as a share of Lγ. At the origin both sides are 0, so δ = 0 cannot be proved.
ALLOWANCE_SHARE = 0.01

_ROUNDING_ASSUMPTION = (
    "evaluating the networks and the system's step in float64 changes V by less than 1e-9"
)


def check_proved(
    model: LatentModel, certificate: Certificate, *, seconds: float = 300.0, memory: float = 2e9
) -> Verdict:
    """Prove or refute the four constants. ``seconds`` is the budget for all of them together.

    The proved attractive level is (Lγ + δ)/(1 − ρ). A counterexample to γ is a state and an action;
    to the others, a latent state. ``boxes_left`` belongs to the first claim left open.
    """
    subject = subject_of(model, certificate)
    deadline = time.monotonic() + as_number(seconds, "seconds", at_least=0.0)
    gamma, lipschitz, rate = certificate.gamma, certificate.lipschitz, certificate.rate
    allowance = ALLOWANCE_SHARE * lipschitz * gamma + ROUNDING
    # Rounding counts once in the filter's check of V⁺ ≤ ρV, and once in the step that follows.
    delta = allowance + 2.0 * ROUNDING
    level = attractive_level(lipschitz, gamma, rate, delta) * (1.0 + 1e-12)
    level = max(level, certificate.attractive_level)
    figures: dict[str, Any] = {}

    def verdict(outcome: str, reason: str, **found: Any) -> Verdict:
        return Verdict(
            method="proved",
            outcome=outcome,
            certificate=certificate.revised(),
            reason=reason,
            figures=figures,
            **found,
        )

    reason = inconsistency(subject, certificate)
    if reason is not None:
        return verdict("refuted", reason)
    if not level <= certificate.invariant_level:
        return verdict(
            "vacuous",
            f"the attractive level (Lγ + δ)/(1 − ρ) = {level:.6g} is above the invariant level "
            f"{certificate.invariant_level:.6g}",
        )
    left = None
    for name, boxed in (
        ("invariant_level", claims.level_claim(subject, certificate)),
        ("lipschitz", claims.slope_claim(subject, certificate)),
        ("rate", claims.decrease_claim(subject, certificate, allowance)),
        ("gamma", claims.error_claim(subject, certificate)),
    ):
        with progress_bar(f"Proving {name}", 1.0) as show:
            budget = max(deadline - time.monotonic(), 0.0)
            proof = prove(boxed.claim, boxed.low, boxed.high, budget, memory, show)
        figures["boxes"] = figures.get("boxes", 0) + proof.boxes
        claimed = getattr(certificate, name)
        if proof.counterexample is not None:
            point = proof.counterexample[: None if name == "gamma" else subject.model.latent_size]
            return verdict("refuted", f"{name} = {claimed:.6g} fails", counterexample=point)
        if proof.status == "proved":
            figures[f"proved_{name}"] = claimed
            if f"sampled_{name}" in certificate.details:
                figures[f"sampled_{name}"] = certificate.details[f"sampled_{name}"]
        elif left is None:
            left = name, proof.boxes_left
    if left is not None:
        return verdict("unknown", f"the budget ran out on {left[0]}", boxes_left=left[1])
    ratio = level / certificate.invariant_level
    figures |= {"delta": delta, "proved_attractive_level": level}
    proved = certificate.revised(
        grade="proved",
        attractive_level=level,
        assumptions=tuple(dict.fromkeys([*certificate.assumptions, _ROUNDING_ASSUMPTION])),
        details={**certificate.details, "delta": delta, "level_ratio": ratio},
    )
    return Verdict(
        method="proved",
        outcome="proved",
        certificate=proved,
        reason="while the state stays in the certificate's domain",
        figures=figures,
    )
