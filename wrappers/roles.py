"""What the single and the vector form of each wrapper share: their options, checks and reports.

Each form adds a follower, which knows the true state through every reset and step.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from gymnasium import Env
from gymnasium.spaces import Box, Dict, Tuple
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv
from gymnasium.wrappers import Autoreset

from latent_envs.arrays import Array, Bools, Floats, as_number, in_brief, require_choice
from latent_envs.control import SafetyFilter
from latent_envs.control.step_check import PlanCheck, StepCheck
from latent_envs.errors import (
    CertificateExitError,
    CertificateExitWarning,
    InvalidInputError,
    WrapperOrderError,
)
from latent_envs.fixed import fixed, refix
from latent_envs.models import Certificate, LatentModel, ModelLike, grading
from latent_envs.models.plan_certificate import ROLLOUT
from latent_envs.tasks.coverage import Coverage
from latent_envs.tasks.layers import is_filter, order_faults
from latent_envs.tasks.shown import ShownSafety
from latent_envs.tasks.stack import stacks_of
from latent_envs.tasks.true_state import NO_STATE, StateSource, TrueStateReader
from latent_envs.wrappers.binding import Binding, bind, objections_after_reset
from latent_envs.wrappers.view import Extra, LatentView

EXITS = ("info", "warn", "terminate", "raise")
# The constants are compared at resets 1, 2, 4 and so on up to this, and then at its multiples.
_RESETS_APART = 64


class ModelWrapper(RecordConstructorArgs):
    """A wrapper with a model that covers the environment under it."""

    role: ClassVar[str]
    model: LatentModel = fixed()
    state_from: StateSource = fixed()
    allow_mismatch: bool = fixed()
    # From the follower.
    _cached_spec: Any
    _wrap: Callable[[Any], None]
    _follow_with: Callable[[StateSource, int | None, TrueStateReader | None], None]

    def _bind(self, env: Any, **arguments: Any) -> Binding:
        """Wrap ``env``. ``arguments`` are the constructor's, which a spec builds it again from."""
        RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **arguments)
        self._wrap(env)
        self.allow_mismatch = lenient = arguments["allow_mismatch"]
        bound = bind(env, arguments["model"], arguments["state_from"], self.role, lenient)
        space = getattr(env, "single_observation_space", env.observation_space)
        is_nested = isinstance(space, Dict | Tuple) and not bound.model.layout.leaves
        if is_nested and bound.state_from == "observation":
            raise InvalidInputError(
                f"this model reads a vector, and the observations are {space}. Put Gymnasium's "
                f"FlattenObservation under {type(self).__name__}, which joins the entries in that "
                "order; or pass state_from= a function of the environment that returns the vector"
            )
        bound.model.layout.require_ready()
        self.state_from, reader = bound.state_from, None
        if bound.shows_truth:
            exact = bound.is_direct and bound.model.system is not None
            reader = TrueStateReader(env.unwrapped, type(self).__name__, exact=exact)
        self._memory = memory = bound.model.memory
        size = bound.model.state_size if memory is None else memory.size
        self._follow_with(bound.source, size, reader)
        self._over_filter = any(is_filter(item) for one in bound.stacks for item in one.layers)
        for stack in bound.stacks if memory is not None and self.role == "observer" else ():
            # To keep the actions in flight, it must know them as a monitor does.
            faults = order_faults(stack.layers, False, "monitor")
            Coverage(faults=[text.replace("monitor", "observer") for text in faults]).require()
        self._coding, self._layout = bound.model.coding, bound.model.layout
        self._action_shape = (getattr(env, "num_envs", 1), *self._coding.space.shape)
        return bound


class Graded(ModelWrapper):
    """A wrapper that shows a grade, and gives it up once the environment is seen to differ."""

    env: Any
    certificate: Certificate = fixed()
    # Why the grade was given up, and the reset options under which it was last confirmed.
    _lost: Sequence[str] = ()
    _confirmed: str | None = None
    _resets = 0

    def _check_reset(self, options: Mapping[str, Any] | None) -> None:
        """Compare the constants again after a reset with new options, and after some others."""
        if not isinstance(self.certificate, Certificate) or self.model.system is not None:
            return
        asked = repr({key: item for key, item in (options or {}).items() if key != "reset_mask"})
        self._resets = count = self._resets + 1
        apart = _RESETS_APART * getattr(self.env, "num_envs", 1)
        is_due = count.bit_count() == 1 if count < apart else count % apart == 0
        if (is_due or asked != self._confirmed) and grading.is_earned(self.certificate):
            self._confirmed = asked
            if reasons := objections_after_reset(self.env, self.model, self.state_from, self.role):
                self._give_up(reasons, warn=True)

    def _give_up(self, reasons: Sequence[str], *, warn: bool) -> None:
        model, self._lost = grading.lowered(self.model, reasons, warn=warn), reasons
        refix(self, model=model, certificate=model.certificate_for(self.certificate.kind))


class Penalising:
    """A filter's penalty, which may be changed at any time."""

    _saved_kwargs: dict[str, Any]
    _cached_spec: Any

    @property
    def penalty(self) -> float:
        return self._penalty

    @penalty.setter
    def penalty(self, value: float) -> None:
        self._penalty = self._saved_kwargs["penalty"] = as_number(value, "penalty", at_least=0.0)
        self._cached_spec = None


class Filtering(Penalising, Graded):
    """Puts a ``SafetyFilter`` in front of the environment."""

    role = fixed("filter")
    kind: ClassVar[str]
    filter: SafetyFilter = fixed()
    solver: str = fixed()
    on_infeasible: str = fixed()
    hold: str = fixed()
    # From the follower.
    _states_now: Callable[[], Floats]

    def __init__(
        self,
        env: Any,
        model: ModelLike | None = None,
        *,
        solver: str = "auto",
        on_infeasible: str = "backup",
        hold: str = "exact",
        penalty: float = 0.0,
        state_from: StateSource | None = None,
        allow_mismatch: bool = False,
    ) -> None:
        """Wrap ``env``. No wrapper under the filter may change actions.

        Args:
            env: The environment to wrap: a vector one for the wrappers of
                ``latent_envs.wrappers.vector``.
            model: A shipped model's name, a path or a ``LatentModel``. By default, the
                environment's own.
            solver: ``"auto"`` uses a compiled projection where one exists, and DAQP elsewhere.
                ``"osqp"`` and ``"daqp"`` name a solver.
            on_infeasible: What to do if no action meets the condition: ``"backup"`` sends the best
                that was found, and ``"raise"`` raises ``InfeasibleError``.
            hold: ``"exact"`` allows for the action being held for a whole step. ``"ignore"`` is the
                paper's continuous-time filter, which guarantees nothing: its grade is ``"none"``.
            penalty: What is taken from the reward of each step on which the filter intervenes.
            state_from: Where the true state is read: ``"info"``, ``"observation"``, or a function
                of the wrapped environment that returns it. By default, where the model was made to
                read it.
            allow_mismatch: Accept an environment that the model does not cover, and drop the grade
                to ``"assumed"``.
        """
        options = {"solver": solver, "on_infeasible": on_infeasible, "hold": hold}
        shared = {"model": model, "state_from": state_from, "allow_mismatch": allow_mismatch}
        bound = self._bind(env, **shared, **options)
        self.solver, self.on_infeasible, self.hold = solver, on_infeasible, hold
        self.filter = self._filter = SafetyFilter(bound.model, self.kind, **options)
        self.model, self.certificate = self.filter.model, self.filter.certificate
        self.penalty = penalty
        if isinstance(env, VectorEnv):
            self.filter.compile(batch=True)
        # A model of functions may not know the length of a state, and then compiles at the reset.
        self._awaits_a_state = self.model.state_size is None
        self._checks_delivery = bound.is_direct
        # Whether to look where each covered step ends. It is off once that has been reported.
        self._looks_for_exit = not (bound.is_sealed and bound.shows_truth)
        # Under the user's own code, each covered step is tested as ``certify`` would test it.
        self._watched, own = bound.watched, self.certificate
        audits = (
            bound.watched and bound.shows_truth and grading.is_earned(own) and not own.conditional
        )
        self._audit = StepCheck(self.model, own) if audits else None
        self._interventions: Any = (
            np.zeros(env.num_envs, np.int64) if isinstance(env, VectorEnv) else 0
        )

    def action_masks(self) -> Bools:
        """Which discrete actions would pass now, as sb3-contrib's ``MaskablePPO`` expects them."""
        return self._filter.action_masks(self._states_now())

    def _audit_steps(self, states: Floats, actions: Array, reached: Floats, costs: Any) -> None:
        """Give the grade up if one of these covered steps is not one that it is about."""
        assert self._audit is not None
        kept, own = self._audit.check_batch(states, actions, reached)[0], self.certificate
        if not kept.all():
            kept |= own.may_follow(reached) & ~own.contains(reached)
        if np.any(costs) or not kept.all():
            self._give_up([f"a step belied that {' and '.join(self._watched)}"], warn=True)

    def _give_up(self, reasons: Sequence[str], *, warn: bool) -> None:
        super()._give_up(reasons, warn=warn)
        refix(self._filter, model=self.model, certificate=self.certificate)
        self._audit = None

    def _start_statuses(self, states: Floats) -> Array:
        """What ``reset`` reports for each of these states."""
        if self._awaits_a_state and len(states):
            self._awaits_a_state = False
            self._filter.compile(batch=isinstance(self.env, VectorEnv), state=states[0])
        inside = self.certificate.contains(states) & (self.certificate.grade != "none")
        return np.where(inside, "passed", "uncertified").astype(object)

    def _warn_of_exit(self, states: Floats) -> None:
        """Warn if a covered step should not have ended at one of these rows."""
        if not len(outside := states[~self.certificate.may_follow(states)]):
            return
        self._looks_for_exit, state = False, in_brief(outside[0])
        warnings.warn(
            f"the guarantee broke: a covered step ended at {state}, outside the certified set or "
            "its domain. The model or its disturbance bound may be wrong here, or the state was "
            "changed since the last reset or step: then pass state_from= a function that reads it.",
            CertificateExitWarning,
            stacklevel=3,
        )


class Monitoring(Graded):
    """Checks each true step against one certificate."""

    role = fixed("monitor")
    kind: str = fixed()
    reads_cost: bool = fixed()
    _check: StepCheck | PlanCheck
    _shown: ShownSafety | None = None
    # From each form: make room for its totals.
    _prepare: Callable[[], None]

    def __init__(
        self,
        env: Any,
        model: ModelLike | None = None,
        *,
        on_exit: str = "info",
        kind: str | None = None,
        state_from: StateSource | None = None,
        allow_mismatch: bool = False,
    ) -> None:
        """Wrap ``env``, which may have a filter on it.

        Args:
            env: The environment to wrap: a vector one for the wrappers of
                ``latent_envs.wrappers.vector``.
            model: A shipped model's name, a path or a ``LatentModel``. By default, that of the
                filter under this wrapper, or else the environment's own.
            on_exit: What happens when a step is not certified, besides ``info["certified"]`` being
                false: nothing (``"info"``), one warning each time the guarantee is lost
                (``"warn"``), the end of the episode (``"terminate"``) or an error (``"raise"``).
            kind: ``"barrier"`` or ``"lyapunov"``. By default, that of the filter under this
                wrapper.
            state_from: Where the true state is read: ``"info"``, ``"observation"``, or a function
                of the wrapped environment that returns it. By default, where the model was made to
                read it.
            allow_mismatch: Accept an environment that the model does not cover, and drop the grade
                to ``"assumed"``.
        """
        shared = {"model": model, "state_from": state_from, "allow_mismatch": allow_mismatch}
        stacks = _planned_stacks(env) if model is None and kind in (None, ROLLOUT) else None
        if stacks:
            RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **shared, kind=kind)
            self._watch_plans(env, stacks, on_exit)
            return
        bound = self._bind(env, **shared, kind=kind)
        self._inner = [layer for stack in bound.stacks for layer in stack.layers]
        self.model = bound.model
        self.certificate = _watched_certificate(bound.model, bound.stacks[0].layers, kind)
        self.kind, self.on_exit = self.certificate.kind, on_exit
        # A step can be unsafe between two certified states, or inside a set that only bounds V.
        self.reads_cost = self._reads_cost = bound.shows_truth and bound.model.system is not None
        self._shown = None if bound.stands_in else ShownSafety.of(self.model.task, self._layout)
        # A batch is not searched for its disturbances, where its own environment draws them.
        sealed = bound.is_sealed and bound.shows_truth and isinstance(env, VectorEnv)
        self._check = StepCheck(bound.model, self.certificate, sealed=sealed)
        self._check.compile(batch=isinstance(env, VectorEnv))
        self._prepare()

    def _watch_plans(self, env: Any, stacks: list[list[Any]], on_exit: str) -> None:
        """A rollout filter checks each step itself, so its statuses say what is certified."""
        self._wrap(env)
        self._follow_with(NO_STATE, None, None)
        self._inner = [layer for stack in stacks for layer in stack]
        planners = dict.fromkeys(next(filter(is_filter, stack)) for stack in stacks)
        planner = min(planners, key=lambda item: item.horizon)
        self.model, self.state_from = planner.model, planner.state_from
        self.certificate, self.allow_mismatch = planner.certificate, planner.allow_mismatch
        self.kind, self.on_exit = ROLLOUT, on_exit
        self.reads_cost = self._reads_cost = False
        shields = [shield for item in planners for shield in item._shields]
        self._check, self._over_filter = PlanCheck(planner.horizon, shields), True
        self._prepare()

    @property
    def on_exit(self) -> str:
        return self._on_exit

    @on_exit.setter
    def on_exit(self, value: str) -> None:
        require_choice(value, EXITS, "on_exit")
        if value == "terminate" and any(isinstance(item, Autoreset) for item in self._inner):
            raise WrapperOrderError(
                'Autoreset cannot see the episodes that on_exit="terminate" ends: put it outside'
            )
        self._on_exit = self._saved_kwargs["on_exit"] = value
        self._cached_spec = None
        if value != "info":
            # This monitor reports each exit, so a filter under it need not.
            for layer in filter(is_filter, self._inner):
                layer._looks_for_exit = False

    def _check_reset(self, options: Mapping[str, Any] | None) -> None:
        self._follow_filters()
        super()._check_reset(options)

    def _follow_filters(self) -> None:
        """A grade that a filter further in has given up is not shown here."""
        for layer in self._inner:
            if (
                isinstance(layer, Graded)
                and layer._lost
                and not self._lost
                and self.kind != ROLLOUT
            ):
                self._give_up(layer._lost, warn=False)

    def _report_exit(self, reason: str) -> None:
        message = f"the guarantee does not apply: {reason}"
        if self._on_exit == "raise":
            raise CertificateExitError(message)
        warnings.warn(message, CertificateExitWarning, stacklevel=4)


class Observing(ModelWrapper):
    """Shows the policy z = E(x), followed by the values of ``extra``."""

    role = fixed("observer")
    extra: Extra | None = fixed()
    # From each form: take this view as the observation.
    _show: Callable[[Callable[[Floats], Floats], Box], None]

    def __init__(
        self,
        env: Any,
        model: ModelLike | None = None,
        *,
        extra: Extra | None = None,
        state_from: StateSource | None = None,
        allow_mismatch: bool = False,
    ) -> None:
        """Wrap ``env``, outside any filter.

        Args:
            env: The environment to wrap: a vector one for the wrappers of
                ``latent_envs.wrappers.vector``.
            model: A shipped model's name, a path or a ``LatentModel``. By default, the
                environment's own.
            extra: A function of one true state ``(n,)``, whose values are appended to z.
            state_from: Where the true state is read: ``"info"``, ``"observation"``, or a function
                of the wrapped environment that returns it. By default, where the model was made to
                read it.
            allow_mismatch: Accept an environment that the model does not cover, and drop the grade
                to ``"assumed"``.
        """
        shared = {"model": model, "state_from": state_from, "allow_mismatch": allow_mismatch}
        self.model, self.extra = self._bind(env, **shared, extra=extra).model, extra
        space = getattr(env, "single_observation_space", env.observation_space)
        view = LatentView(self.model, extra, space)
        self._show(view, view.space)


def _planned_stacks(env: Any) -> list[list[Any]]:
    """The wrappers of each sub-environment, if a rollout filter is the filter of them all."""
    stacks = [stack.layers for stack in stacks_of(env)] if isinstance(env, Env | VectorEnv) else []
    for stack in stacks:
        place = next((place for place, layer in enumerate(stack) if is_filter(layer)), None)
        if place is None or stack[place].kind != ROLLOUT:
            return []
        Coverage(faults=order_faults(stack[: place + 1], False, "monitor")).require()
    return stacks


def _watched_certificate(model: LatentModel, inner: list[Any], kind: str | None) -> Certificate:
    """The certificate of this kind; by default that of the filter further in, if there is one."""
    filters = [layer for layer in inner if is_filter(layer) and layer.kind in model.certificates]
    if filters and kind in (None, filters[0].kind):
        # Behind a filter that promises nothing, no model's certificate applies.
        own: Certificate = filters[0].certificate
        return own if own.grade == "none" else model.certificate_for(own.kind)
    return model.certificate if kind is None else model.certificate_for(kind)
