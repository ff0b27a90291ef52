"""The result of checking a certificate afresh."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from latent_envs.arrays import Floats
from latent_envs.errors import ModelMismatchError
from latent_envs.models import Certificate, LatentModel
from latent_envs.models.certificate import GRADES, as_json_data


@dataclass(frozen=True, kw_only=True, eq=False)
class Verdict:
    """What one method found out about one certificate.

    ``outcome`` is ``"proved"``; ``"holds"`` when a search or a calibration found nothing against
    it; ``"refuted"``; ``"vacuous"``; or ``"unknown"`` when a proof ran out of budget.
    ``certificate`` has the grade that was earned, and is ``"assumed"`` after a refutation.
    ``figures`` are what was measured. ``counterexample`` starts with the state that fails, and
    goes on with the action and disturbance where the claim has them. ``boxes_left`` is
    ``(boxes, 2, dimensions)``. ``checked`` is the certificate as it was handed in.
    """

    method: str
    outcome: str
    certificate: Certificate
    reason: str = ""
    figures: Mapping[str, Any] = field(default_factory=dict)
    counterexample: Floats | None = None
    boxes_left: Floats | None = None
    checked: Certificate | None = field(default=None, repr=False)

    @property
    def holds(self) -> bool:
        return self.outcome in ("proved", "holds")

    def apply_to(self, model: LatentModel) -> LatentModel:
        """The model with this result. A weaker check that holds does not lower a stored grade."""
        stored, result = model.certificate_for(self.certificate.kind), self.certificate
        checked = self.checked
        # A model made of functions has no hash, and is known by those functions.
        if not (
            checked is not None
            and stored.fingerprint == checked.fingerprint
            and (stored.fingerprint is not None or stored is checked)
        ):
            raise ModelMismatchError("this verdict is about another model or certificate")
        if self.holds and GRADES.index(stored.grade) < GRADES.index(result.grade):
            result = stored.revised(grade=stored.grade, conformal=result.conformal)
        return model.with_certificates(*{**model.certificates, result.kind: result}.values())

    def to_dict(self) -> dict[str, Any]:
        """The certificate's fields and this verdict's, as strict JSON data."""
        own = {name: item for name, item in vars(self).items() if not isinstance(item, Certificate)}
        if self.boxes_left is not None:
            own |= {
                "boxes_left": self.boxes_left[:1000],
                "number_of_boxes_left": len(self.boxes_left),
            }
        return {**self.certificate.to_dict(), **as_json_data(own), "holds": self.holds}
