"""Certificates and verdicts as text."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from latent_envs.models import Certificate
from latent_envs.models.grading import Verdict


def _lines(entries: Mapping[str, Any], indent: str = "  ") -> Iterator[str]:
    for name, value in entries.items():
        label = indent + name.replace("_", " ")
        if isinstance(value, Mapping):
            yield f"{label}:"
            yield from _lines(value, indent + "  ")
        elif value is not None and np.size(value) <= 12:
            yield f"{label}: {value:.6g}" if isinstance(value, float) else f"{label}: {value}"


def describe_certificate(certificate: Certificate) -> str:
    names = (
        "gamma",
        "lipschitz",
        "rate",
        "attractive_level",
        "invariant_level",
        "disturbance_bound",
    )
    scope = "while the state stays in its domain" if certificate.conditional else "unconditional"
    lines = [f"{certificate.kind} certificate: {certificate.grade}, {scope}"]
    lines += _lines({name: getattr(certificate, name) for name in names})
    lines += _lines(certificate.details)
    if (bound := certificate.conformal) is not None:
        lines.append(
            f"  conformal: with probability {bound.confidence:g}, no model error in an episode of "
            f"{bound.horizon} steps is above {bound.gamma:.6g} "
            f"({bound.episodes} episodes; {bound.policy})"
        )
    return "\n".join([*lines, *(f"  assumes: {text}" for text in certificate.assumptions)])


def describe_verdict(verdict: Verdict) -> str:
    reason = f": {verdict.reason}" if verdict.reason else ""
    lines = [
        f"{verdict.certificate.kind}, method {verdict.method}: {verdict.outcome.upper()}{reason}"
    ]
    lines += _lines(verdict.figures)
    if verdict.counterexample is not None:
        lines.append(f"  counterexample: {verdict.counterexample.tolist()}")
    return "\n".join([*lines, describe_certificate(verdict.certificate)])
