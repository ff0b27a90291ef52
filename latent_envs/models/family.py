"""A kind of model: how it is trained, filtered, checked and drawn."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, cast

from latent_envs import registry
from latent_envs.arrays import Floats
from latent_envs.errors import InvalidInputError
from latent_envs.models.certificate import Certificate
from latent_envs.models.model import LatentModel
from latent_envs.models.rule import Condition, Rule, StepKernel
from latent_envs.tasks.problem import Problem
from latent_envs.tasks.task import Task

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False)
class Evidence:
    """What one check found, and what it was gathered on. Only ``grade`` turns it into a grade.

    Args:
        method: ``"proved"``, ``"sampled"`` or ``"conformal"``.
        outcome: ``"proved"``; ``"holds"`` if a search or a calibration found nothing against the
            certificate; ``"refuted"``; ``"vacuous"``; or ``"unknown"`` if the budget ran out.
        certificate: The certificate that was checked.
        reason: Why the certificate does not hold, in words.
        figures: What was measured, by name.
        counterexample: A point ``(dimensions,)`` at which the claim fails: the state, and then the
            action and the disturbance if the claim has them.
        boxes_left: The corners of the boxes that a proof left open, ``(boxes, 2, dimensions)``.
        model: The model that it belongs to.
        task: The task whose episodes were run; ``None`` for the model's own equations or log.
    """

    method: str
    outcome: str
    certificate: Certificate
    reason: str = ""
    figures: Mapping[str, Any] = field(default_factory=dict)
    counterexample: Floats | None = None
    boxes_left: Floats | None = None
    model: LatentModel | None = field(default=None, repr=False)
    task: Task | None = field(default=None, repr=False)

    @property
    def holds(self) -> bool:
        return self.outcome in ("proved", "holds")


def evidence_on(
    model: LatentModel, certificate: Certificate, method: str, **shared: Any
) -> Callable[..., Evidence]:
    """``found(outcome, reason, **fields)``, for a check that can end in several ways."""
    known = {"model": model, "certificate": certificate, "method": method, **shared}
    return lambda outcome, reason="", **fields: Evidence(
        outcome=outcome, reason=reason, **known | fields
    )


class Family:
    """Every method has a default that serves any model, so a family overrides what it does better.

    A model names its family in ``LatentModel.family``. Its classes are stored with ``@stored``.
    """

    def register(self, name: str) -> None:
        """Serve the models of this ``family`` name, and ``train(architecture=name)``.

        Args:
            name: The name that its models give as their ``family``.
        """
        registry.FAMILIES[name] = self

    def suits(self, problem: Problem) -> bool:
        """Whether ``architecture="auto"`` should try this family.

        Args:
            problem: The task, the data and the options that ``train`` was given.
        """
        return False

    def require_extras(self) -> None:
        """Raise ``MissingExtraError`` if training needs a package that is not installed."""

    def train(self, problem: Problem) -> LatentModel:
        """A model with graded certificates, or ``TrainingError``.

        Args:
            problem: The task, the data and the options that ``train`` was given.
        """
        raise InvalidInputError("this kind of model is not trained: choose another architecture")

    def rule(self, model: Any, certificate: Certificate, solver: str, hold: str) -> Rule | None:
        """A filter of the family's own, in place of the general one.

        Args:
            model: A model of this family.
            certificate: One of its certificates.
            solver: As for ``SafetyFilter``.
            hold: As for ``SafetyFilter``.
        """
        return None

    def condition(
        self, model: Any, certificate: Certificate, state: Floats, inside: bool, hold: str
    ) -> Condition | None:
        """What the general filter must meet, in place of the usual discrete-time condition.

        Args:
            model: A model of this family.
            certificate: One of its certificates.
            state: One true state ``(n,)``.
            inside: Whether that state is in the certified set.
            hold: As for ``SafetyFilter``.
        """
        return None

    def step_kernel(self, model: Any, certificate: Certificate) -> StepKernel | None:
        """A compiled form of the monitor's check.

        Args:
            model: A model of this family.
            certificate: One of its certificates.
        """
        return None

    def known_failure(self, model: Any, certificate: Certificate) -> Floats | None:
        """A state in the certified set at which training saw a violation, if the model keeps one.

        Args:
            model: A model of this family.
            certificate: One of its certificates.
        """
        return None

    def search(
        self, model: Any, certificate: Certificate, *, seed: int, samples: int
    ) -> Evidence | None:
        """Look for a failure in the true system's equations; ``None`` if episodes must do.

        Args:
            model: A model of this family.
            certificate: One of its certificates.
            seed: Fixes the random choices.
            samples: How many points the search starts from.
        """
        return None

    def prove(
        self, model: Any, certificate: Certificate, *, seconds: float, memory: float
    ) -> Evidence:
        """Prove or refute the certificate on the true system's equations.

        Args:
            model: A model of this family.
            certificate: One of its certificates.
            seconds: The budget of time.
            memory: The budget for waiting boxes, in bytes.
        """
        raise InvalidInputError(
            "this certificate rests on sampled steps, and a proof needs one that was made from "
            'the equations of the true system: use the method "sampled" or "conformal"'
        )

    def draw(self, model: Any, seed: int) -> "Figure | None":
        """A figure of the family's own, in place of a learned model's level sets.

        Args:
            model: A model of this family.
            seed: Fixes the random choices.
        """
        return None


def family_of(model: LatentModel) -> Family:
    return cast(Family, registry.FAMILIES.get(model.family) or Family())
