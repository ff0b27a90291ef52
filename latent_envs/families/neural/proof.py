"""Proves a neural Lyapunov certificate's own γ, L, ρ and α₀, on its bounded domain.

The result stays conditional: it holds while the true state is in that domain.
"""

import time
from typing import Any

from latent_envs.arrays import ROUNDING, as_number
from latent_envs.families.neural import claims
from latent_envs.families.neural.model import NeuralModel
from latent_envs.families.neural.sampled import attractive_level, inconsistency
from latent_envs.families.neural.sets import subject_of
from latent_envs.models import Certificate, Evidence
from latent_envs.models.family import evidence_on
from latent_envs.progress import progress_bar
from latent_envs.prover import prove

# δ in V⁺ ≤ ρV + δ, as a share of Lγ. At the origin both sides are 0, so δ = 0 cannot be proved.
ALLOWANCE_SHARE = 0.01

_ROUNDING_ASSUMPTION = (
    "evaluating the networks and the system's step in float64 changes V by less than 1e-9"
)


def check_proved(
    model: NeuralModel, certificate: Certificate, *, seconds: float = 300.0, memory: float = 2e9
) -> Evidence:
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
    found = evidence_on(model, certificate, "proved", figures=figures)
    if reason := inconsistency(subject, certificate):
        return found("refuted", reason)
    if not level <= certificate.invariant_level:
        return found(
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
            return found("refuted", f"{name} = {claimed:.6g} fails", counterexample=point)
        if proof.status == "proved":
            figures[f"proved_{name}"] = claimed
            if f"sampled_{name}" in certificate.details:
                figures[f"sampled_{name}"] = certificate.details[f"sampled_{name}"]
        elif left is None:
            left = name, proof.boxes_left
    if left is not None:
        return found("unknown", f"the budget ran out on {left[0]}", boxes_left=left[1])
    ratio = level / certificate.invariant_level
    figures |= {"delta": delta, "proved_attractive_level": level}
    proved = certificate.revised(attractive_level=level).annotated(
        assumptions=[_ROUNDING_ASSUMPTION],
        details={**certificate.details, "delta": delta, "level_ratio": ratio},
    )
    return found("proved", "while the state stays in the certificate's domain", certificate=proved)
