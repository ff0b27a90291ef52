"""Matching a model to the single or vector environment that it is to protect."""

from dataclasses import dataclass, replace
from typing import Any

from latent_envs.arrays import require_choice
from latent_envs.errors import InvalidInputError, ModelMismatchError
from latent_envs.models import Certificate, LatentModel, ModelLike, grading, load_model
from latent_envs.models.certificate import GRADES
from latent_envs.tasks.coverage import coverage
from latent_envs.tasks.layers import is_filter, role_of
from latent_envs.tasks.origin import Origin
from latent_envs.tasks.stack import WRAP_EACH, Stack, stacks_of
from latent_envs.tasks.task import Task
from latent_envs.tasks.true_state import MEASURED, StateSource


@dataclass(frozen=True)
class Binding:
    """A model that has passed every check on each of ``stacks``, and where its state is read.

    ``is_sealed`` says that nothing but the proved system moves the state. ``watched`` is
    what a system's grade assumes of the user's code, and each step can contradict.
    """

    model: LatentModel
    state_from: StateSource
    stacks: list[Stack]
    is_sealed: bool
    allow_mismatch: bool
    watched: list[str]

    @property
    def source(self) -> StateSource:
        """``state_from`` as ``read_state`` takes it."""
        task = replace(self.model.task, state_from=self.state_from)
        sources = [Task.of(stack, self.state_from).source for stack in self.stacks]
        return MEASURED if MEASURED in (task.source, *sources) else self.state_from

    @property
    def stands_in(self) -> bool:
        """Whether the environment plays hardware, which would not report its own violations."""
        layers = (item for stack in self.stacks for item in stack.layers)
        return any(hasattr(type(item), "stands_in") for item in layers)

    @property
    def shows_truth(self) -> bool:
        """Whether a system's environment is what moves, and not a stand-in for hardware."""
        return all(stack.built_in for stack in self.stacks) and not self.stands_in

    @property
    def is_direct(self) -> bool:
        """Whether that environment must get a filter's very actions, and show its very states.

        It need not if the model was made through wrappers, or if its grade has been given up.
        """
        if self.model.system is None and (self.model.origin or Origin()).wrappers_beyond():
            return False
        return (
            any(map(grading.is_earned, self.model.certificates.values())) or not self.allow_mismatch
        )


def bind(
    env: Any, model: ModelLike | None, state_from: StateSource | None, role: str, lenient: bool
) -> Binding:
    """One model must serve every sub-environment, at the lowest of their grades."""
    stacks = stacks_of(env)
    is_default = isinstance(model, str) and model == getattr(stacks[0].core, "default_model", None)
    given = None if model is None else load_model(model)
    bound = [_bind_one(stack, given, state_from, role, lenient, is_default) for stack in stacks]
    kinds = {
        (item.model.system, item.state_from, *(layer.kind for layer in inner if is_filter(layer)))
        for item, (_, inner, *_) in zip(bound, stacks, strict=True)
    }
    # Models that are lent by wrappers inside the sub-environments may differ in anything.
    claims = {
        (claim.kind, claim.gamma, claim.rate, claim.invariant_level, claim.grade == "none")
        for item in bound
        for claim in item.model.certificates.values()
    }
    if len(kinds) > 1 or len(claims) > len(bound[0].model.certificates):
        raise ModelMismatchError(
            f"the sub-environments differ in their constants, filters or models. {WRAP_EACH}"
        )
    weakest = max(bound, key=lambda item: _weakness(item.model.certificate))
    watched = list(dict.fromkeys(sentence for item in bound for sentence in item.watched))
    is_sealed = all(item.is_sealed for item in bound)
    return replace(weakest, stacks=stacks, is_sealed=is_sealed, watched=watched)


def objections_after_reset(
    env: Any, model: LatentModel, source: StateSource, role: str
) -> list[str]:
    """A reset may make or change constants, which ``bind`` could not see."""
    found = (
        coverage(model.task, Task.of(one, source), role, started=True) for one in stacks_of(env)
    )
    return list(dict.fromkeys(sentence for item in found for sentence in item.objections))


def _weakness(certificate: Certificate) -> tuple[int, int]:
    return GRADES.index(certificate.grade), len(certificate.assumptions)


def _bind_one(
    stack: Stack,
    model: LatentModel | None,
    source: StateSource | None,
    role: str,
    lenient: bool,
    is_default: bool,
) -> Binding:
    """With no model, one of our wrappers further in lends its own, and the leave that it got."""
    lender = next((layer for layer in stack.layers if role_of(layer)), None)
    if model is None and lender is not None and role != "filter":
        model, source = lender.model, source or lender.state_from
        lenient = lenient or lender.allow_mismatch
    if model is None:
        if not hasattr(stack.core, "default_model"):
            raise InvalidInputError(
                f"{type(stack.core).__name__} has no model of its own: pass model=, from "
                "latent_envs.train or LatentModel.from_functions"
            )
        model, is_default = load_model(stack.core.default_model), True
    source = model.state_from if source is None else source
    if not callable(source):
        require_choice(source, ("info", "observation"), "state_from (if not a function)")
    task = Task.of(stack, source)
    model = grading.derived_for(model, task, role, always=is_default)
    found = coverage(model.task, task, role)
    model = grading.fitted_to(model, task, found, allow_mismatch=lenient)
    proved = all(c.grade == "proved" and not c.conditional for c in model.certificates.values())
    return Binding(model, source, [stack], proved and not found.unchecked, lenient, found.watched)
