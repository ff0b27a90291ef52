"""The result of checking a certificate afresh."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from latent_envs.arrays import Floats
from latent_envs.models import Certificate


@dataclass(frozen=True, kw_only=True, eq=False)
class Verdict:
    """What one method found out about one certificate.

    ``outcome`` is ``"proved"``; ``"holds"`` when a search or a calibration found nothing against
    it; ``"refuted"``; ``"vacuous"``; or ``"unknown"`` when a proof ran out of budget.
    ``certificate`` has the grade that was earned, and is ``"assumed"`` after a refutation.
    ``figures`` are what was measured. ``counterexample`` starts with the state that fails, and
    goes on with the action and disturbance where the claim has them. ``boxes_left`` is
    ``(boxes, 2, dimensions)``.
    """

    method: str
    outcome: str
    certificate: Certificate
    reason: str = ""
    figures: Mapping[str, Any] = field(default_factory=dict)
    counterexample: Floats | None = None
    boxes_left: Floats | None = None

    @property
    def holds(self) -> bool:
        return self.outcome in ("proved", "holds")
