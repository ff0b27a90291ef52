"""The one place that gives a certificate a grade, and that takes it away."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

from latent_envs.errors import ModelMismatchError
from latent_envs.models.certificate import GRADES, Certificate, as_json_data
from latent_envs.models.family import Evidence
from latent_envs.models.model import LatentModel
from latent_envs.models.plan_certificate import SIMULATED, PlanCertificate
from latent_envs.spaces import require_action_box
from latent_envs.tasks.behaviour import behaves_as
from latent_envs.tasks.coverage import Coverage, coverage, is_same_space
from latent_envs.tasks.safety import Safety
from latent_envs.tasks.task import Task

_EARNED = {
    ("proved", "proved"): "proved",
    ("conformal", "holds"): "conformal",
    ("sampled", "holds"): "sampled",
}
Model = TypeVar("Model", bound=LatentModel)

_ADVICE = ' Or pass allow_mismatch=True, which drops the grade to "assumed".'


def grade(evidence: Evidence) -> Certificate:
    """The certificate with the grade that the evidence earns, tied to no model.

    Args:
        evidence: What a check found.
    """
    certificate, task = evidence.certificate, evidence.task
    earned = _EARNED.get((evidence.method, evidence.outcome), "assumed")
    if earned == "assumed" or certificate.vacuous:
        return certificate.revised()
    claimed = certificate.disturbance_bound
    if claimed is None:
        claimed = 0.0 if evidence.model is None else evidence.model.task.trained_under
    if task is not None and (task.disturbance or 0.0) < claimed:
        # Episodes say nothing of a disturbance that did not act in them.
        certificate = replace(certificate, disturbance_bound=task.disturbance or 0.0)
    return replace(certificate.revised(grade=earned), behaviour=None)


def simulated(safety: Safety, horizon: int, draws: int, *, by_user: bool) -> PlanCertificate:
    """The claim of a filter that covers an action only after a copy has run a safe plan from it."""
    assumptions = (
        "the copy behaves as the original does; each real step is compared with the copy's",
        "the filter may read the true state, by copying it",
        f"a plan that is safe for {horizon} steps can be extended; nothing later is checked",
        f"where a step is random, its outcome is no worse than in the {draws} trials of its plan",
        *["save_state and restore_state cover everything that a step reads or changes"] * by_user,
    )
    return PlanCertificate(
        grade=SIMULATED, safety=safety, horizon=horizon, draws=draws, assumptions=assumptions
    )


def without_guarantee(certificate: Certificate, reason: str) -> Certificate:
    return certificate.revised(grade="none", assumptions=(reason,))


def is_earned(certificate: Certificate) -> bool:
    return certificate.grade in _EARNED.values()


def _untied(certificate: Certificate) -> Certificate:
    return replace(certificate, fingerprint=None)


def restamped(model: Model, **records: Any) -> Model:
    """The same weights and grades, with a fuller ``recipe`` or ``origin``."""
    return replace(model, **records).with_certificates(*map(_untied, model.certificates.values()))


def lowered(model: LatentModel, reasons: Sequence[str], *, warn: bool) -> LatentModel:
    """The model graded ``"assumed"``, with the reasons among its assumptions."""
    certificates = model.certificates.values()
    if warn and any(map(is_earned, certificates)):
        warnings.warn(
            f'the grade drops to "assumed", because {"; ".join(reasons[:8])}', stacklevel=3
        )
    notes = [f"it does not matter that {reason}" for reason in reasons[:8]]
    bare = (item if item.grade == "none" else item.revised(conformal=None) for item in certificates)
    return model.with_certificates(*(item.annotated(assumptions=notes) for item in bare))


def as_it_stands(model: LatentModel) -> LatentModel:
    """The model, without its grades if its system no longer does what it did for them."""
    records = [item.behaviour for item in model.certificates.values()]
    if all(record is None or behaves_as(model.system, record) for record in records):
        return model
    name = type(model.system).__name__
    return lowered(model, [f"the limits or equations of {name} changed after the check"], warn=True)


def derived_for(
    model: LatentModel, task: Task, role: str = "filter", *, always: bool = False
) -> LatentModel:
    """The model for this task's constants, where it follows from them exactly.

    Unless ``always``, a model that covers the task is kept, even where it covers more.
    """
    if task.system is None or task.system == model.system or model.system is None:
        return model
    differs = coverage(model.task, task, role).differences
    return (model.rederived(task.system) if always or differs else None) or model


def fitted_to(
    model: LatentModel, task: Task, found: Coverage, *, allow_mismatch: bool
) -> LatentModel:
    """The model as it stands on this task: refused, graded ``"assumed"``, or as it was."""
    if not allow_mismatch:
        found.require(_ADVICE)
    if not found.objections:
        held = list(model.certificates.values())
        noted = [_noted(item, task, found.unchecked * any(map(is_earned, held))) for item in held]
        return model if noted == held else model.with_certificates(*noted)
    model, box = lowered(model, found.objections, warn=not allow_mismatch), task.action_space
    if found.differences and not is_same_space(box, model.action_space):
        if model.coding.discrete:
            raise ModelMismatchError(f"the model chooses among {model.action_space}, not {box}")
        return restamped(model, action_low=require_action_box(box).low, action_high=box.high)
    return model


def _noted(certificate: Certificate, task: Task, unchecked: list[str]) -> Certificate:
    """With these assumptions, and with no conformal bound from calmer episodes than the task's."""
    bound = certificate.conformal
    calm = None if bound is None else bound.details.get("disturbance")
    noise = None if bound is None else bound.details.get("sensor_noise")
    is_rougher = calm is not None and (task.disturbance is None or task.disturbance > calm)
    if is_rougher or noise not in (None, task.sensor_noise):
        # The grade "conformal" promises nothing but that bound.
        without = certificate.revised if certificate.grade == "conformal" else certificate.annotated
        certificate = without(conformal=None)
    is_noted = set(unchecked) <= set(certificate.assumptions)
    return certificate if is_noted else certificate.annotated(assumptions=unchecked)


def _subject_of(evidence: Evidence) -> LatentModel:
    """The model, or else a copy that is for the task which was run, if that shows less."""
    model, task = evidence.model, evidence.task
    assert model is not None
    if task is None or not evidence.holds:
        return model
    own = model.task
    is_known = own.env_id is not None or own.origin.env_class is not None
    is_whole = own.system is not None or own.origin.varying is not None
    same_starts = (own.origin.reset_options or None) == task.origin.reset_options
    is_same = is_known and is_whole and same_starts and task.is_as_strict_as(own)
    if is_same and not coverage(own, task, started=True).objections:
        return model
    return replace(model, origin=task.origin)


@dataclass(frozen=True, kw_only=True, eq=False)
class Verdict(Evidence):
    """What one method of ``certify`` found out about one certificate. ``holds`` sums it up.

    Args:
        checked: The certificate as it was handed in.
    """

    checked: Certificate | None = field(default=None, repr=False)

    @classmethod
    def of(cls, evidence: Evidence, checked: Certificate) -> Self:
        """The hash of its certificate ties what was earned to these weights and this task.

        Args:
            evidence: What the check found.
            checked: The certificate as it was handed in.
        """
        subject, certificate = _subject_of(evidence), grade(evidence)
        if subject is not evidence.model and evidence.method != "conformal":
            certificate = certificate.annotated(conformal=None)
        model = subject.with_certificates(certificate)
        earned: Any = {"model": model, "certificate": model.certificate, "checked": checked}
        return cls(**vars(evidence) | earned)

    def apply_to(self, model: LatentModel) -> LatentModel:
        """The model with this result. A weaker check that holds does not lower a stored grade.

        A grade that was earned on another safe set, other starts or another environment comes
        with them: the model is then for that task.

        Args:
            model: The model that was checked.
        """
        checked, subject, model = self.checked, self.model, as_it_stands(model)
        if subject is not None and subject.system is not None and subject.system != model.system:
            model = model.rederived(subject.system) or model.bound_to(subject.system)
        stored, result = model.certificate_for(self.certificate.kind), self.certificate
        if checked is None or subject is None or _claim(model, stored) != _claim(subject, checked):
            raise ModelMismatchError("this verdict is about another model or certificate")
        certificates = dict(model.certificates)
        if self.holds and GRADES.index(stored.grade) < GRADES.index(result.grade):
            result = stored.annotated(conformal=result.conformal or stored.conformal)
        elif self.holds and subject.origin != model.origin:
            certificates = {
                kind: item.revised(conformal=None) for kind, item in certificates.items()
            }
            model = replace(model, origin=subject.origin)
        return model.with_certificates(*{**certificates, result.kind: _untied(result)}.values())

    def to_dict(self) -> dict[str, Any]:
        """The certificate's fields and this verdict's, as strict JSON data."""
        others = ("certificate", "checked", "model", "task")
        own = {name: item for name, item in vars(self).items() if name not in others}
        if self.boxes_left is not None:
            own |= {
                "boxes_left": self.boxes_left[:1000],
                "number_of_boxes_left": len(self.boxes_left),
            }
        return {**self.certificate.to_dict(), **as_json_data(own), "holds": self.holds}


def _claim(model: LatentModel, certificate: Certificate) -> Any:
    """What stays the same of a model and its certificate, whatever their task and grade."""
    claim = certificate.revised(grade="sampled", conformal=None)
    return replace(model, origin=None).fingerprint_with(claim) or certificate
