"""The safety filter, with no environment attached."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from latent_envs.arrays import Array, Bools, Floats, require_choice, require_finite
from latent_envs.control.examples import example_rows
from latent_envs.control.general import GeneralRule
from latent_envs.control.qp import SOLVERS
from latent_envs.errors import InfeasibleError, InvalidInputError, LatentEnvsError
from latent_envs.fixed import fixed
from latent_envs.models import Certificate, LatentModel, ModelLike
from latent_envs.models.certificate import KINDS
from latent_envs.models.family import family_of
from latent_envs.models.grading import without_guarantee
from latent_envs.models.rule import CHANGED, INFEASIBLE, STATUSES
from latent_envs.models.storage import load_model

_STATUS_ARRAY = np.array(STATUSES, dtype=object)
_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


@dataclass(frozen=True, slots=True, eq=False)
class FilterResult:
    """The action to send, and what the filter did.

    Args:
        action: The action to send, ``(m,)`` or ``(rows, m)``.
        intervened: Whether it differs from the proposal: a bool, or an array ``(rows,)``.
        status: ``"passed"``, ``"corrected"`` or ``"backup"`` if the guarantee covers the action;
            ``"uncertified"`` if the condition was met outside the certified set; and
            ``"infeasible"`` if the action is only the best that could be done. A batch has an array
            ``(rows,)``.
    """

    action: Array
    intervened: Any
    status: Any


class SafetyFilter:
    """Change an action as little as possible, so that a certificate's condition holds.

    It works on plain arrays, with no environment, and keeps nothing between calls.

    Args:
        model: A shipped model's name, a path or a ``LatentModel``.
        kind: Which of the model's certificates to use: ``"barrier"`` or ``"lyapunov"``.
        solver: ``"auto"`` uses a compiled projection where one exists, and DAQP elsewhere.
            ``"osqp"`` and ``"daqp"`` name a solver.
        on_infeasible: What to do if no action meets the condition: ``"backup"`` sends the best that
            was found, and ``"raise"`` raises ``InfeasibleError``.
        hold: ``"exact"`` allows for the action being held for a whole step. ``"ignore"`` is the
            paper's continuous-time filter, which guarantees nothing: its grade is ``"none"``.

    Examples:
        >>> from latent_envs import SafetyFilter, load_model
        >>> SafetyFilter(load_model())([0.0, 0.0, 0.15, 0.3], [-3.0]).status
        'corrected'
    """

    model: LatentModel = fixed()
    certificate: Certificate = fixed()
    kind: str = fixed()
    solver: str = fixed()
    on_infeasible: str = fixed()
    hold: str = fixed()

    def __init__(
        self,
        model: ModelLike,
        kind: str = "barrier",
        *,
        solver: str = "auto",
        on_infeasible: str = "backup",
        hold: str = "exact",
    ) -> None:
        require_choice(kind, KINDS, "kind")
        require_choice(solver, SOLVERS, "solver")
        require_choice(on_infeasible, ("backup", "raise"), "on_infeasible")
        require_choice(hold, ("exact", "ignore"), "hold")
        self.kind, self.solver, self.on_infeasible, self.hold = kind, solver, on_infeasible, hold
        model = load_model(model)
        model.layout.require_ready()
        certificate = model.certificate_for(kind)
        if hold == "ignore":
            if model.time != "continuous":
                raise InvalidInputError(
                    'hold="ignore" needs a continuous-time model: a discrete one describes the '
                    "held action already"
                )
            reason = "the action changes continuously, which is false inside env.step"
            model = model.with_certificates(without_guarantee(certificate, reason))
        elif certificate.grade == "none":
            # It was taken from a filter that ignores the hold. This one does meet the condition.
            model = model.with_certificates(certificate.revised(assumptions=()))
        self.model, self.certificate = model, model.certificate_for(kind)
        arguments = (model, self.certificate, solver, hold)
        self._rule = family_of(model).rule(*arguments) or GeneralRule(*arguments)
        self._raises = on_infeasible == "raise"
        self._state_shape, self._any_size = (model.state_size,), model.state_size is None
        self._action_shape = (model.action_size,)
        self._dtype, self._coding = model.action_low.dtype, model.coding
        self._discrete = model.coding.discrete
        self.compile()

    def compile(self, *, batch: bool = False, state: Floats | None = None) -> None:
        """Compile now what one call, or a call on a batch, would otherwise wait for.

        Args:
            batch: Whether the calls will be on batches.
            state: A true state ``(n,)``, for a model that does not know the length of one.
        """
        states, proposals = example_rows(
            self.model, compiled=not isinstance(self._rule, GeneralRule), state=state
        )
        if len(states):
            with np.errstate(all="ignore"), contextlib.suppress(LatentEnvsError):
                self._rule.compile(states, proposals, self._dtype, batch=batch)
                self.certificate.contains(states)
                if self._discrete:
                    self._rule.masks(states)

    @property
    def grade(self) -> str:
        return self.certificate.grade

    def certifies(self, state: Floats) -> bool:
        """``certificate.contains`` for one float64 state of the right shape, at less cost.

        Args:
            state: One true state ``(n,)``.
        """
        return self._rule.contains(state)

    def __call__(
        self, state: Any, action: Any, *, pending: Any = None, window: Any = None
    ) -> FilterResult:
        """Filter one action ``(m,)`` at a state ``(n,)``, or a batch of each.

        A discrete action is given and returned in its own space's shape, ``()`` for ``Discrete``.

        Args:
            state: One state ``(n,)``, or a batch ``(rows, n)``. It is the true one, or within the
                model's ``sensor_error`` of that.
            action: One action ``(m,)``, or one for each state ``(rows, m)``.
            pending: The actions in flight ``(delay, m)`` with the oldest first, or
                ``(rows, delay, m)``. A model for a delay needs them.
            window: ``(observations, actions)``: the episode's earlier observations, the oldest
                first, and the action sent at each; both are empty at its start. For a batch, each
                has an entry for each row. A model with a history needs it.
        """
        if pending is not None or window is not None:
            state = self.model.full_state(state, pending, window)
        if not self._is_plain(state, action):
            states, actions, single = self.model.paired_rows(state, action)
            if not single:
                return self._filter_batch(states, actions)
            state, action = states[0], actions[0]
        return FilterResult(*self._filter(state if state.flags.carray else state.copy(), action))

    def filter_one(self, state: Floats, action: Any) -> tuple[Array, bool, str]:
        """The fields of one ``FilterResult``; a batch is refused.

        Args:
            state: One true state ``(n,)``.
            action: The proposed action ``(m,)``.
        """
        if not self._is_plain(state, action):
            states, actions, single = self.model.paired_rows(state, action)
            if not single:
                raise InvalidInputError(f"expected one state, got shape {states.shape}")
            state, action = states[0], actions[0]
        return self._filter(state, action)

    def action_masks(self, state: Any, *, pending: Any = None, window: Any = None) -> Bools:
        """Which discrete actions would pass, at one state or each of a batch.

        If none would, the mask allows the best effort. For ``MultiDiscrete`` it has each entry's
        values in turn, and a combination of allowed values may still be corrected.

        Args:
            state: One true state ``(n,)``, or a batch ``(rows, n)``.
            pending: As for a call of the filter.
            window: As for a call of the filter.
        """
        if not self._discrete:
            raise InvalidInputError(f"action masks need discrete actions, not {self._coding.space}")
        states, single = self.model.state_rows(self.model.full_state(state, pending, window))
        masks = self._rule.masks(states)
        return masks[0] if single else masks

    def _is_plain(self, state: Any, action: Any) -> bool:
        """Whether both can go to a kernel as they are."""
        return (
            type(state) is np.ndarray
            and type(action) is np.ndarray
            and state.dtype is _FLOAT64
            and (action.dtype is _FLOAT32 or action.dtype is _FLOAT64)
            and (state.shape == self._state_shape or (self._any_size and state.ndim == 1))
            and action.shape == self._action_shape
            and not self._discrete
        )

    def _filter(self, state: Floats, proposal: Array) -> tuple[Array, bool, str]:
        action = np.empty(self._action_shape, self._dtype)
        # A kernel would be compiled again for another dtype, or for a read-only or strided array.
        code = self._rule.apply(state, proposal.astype(_FLOAT64), action)
        if code < 0:
            require_finite(state, "the state")
            require_finite(proposal, "the action")
        if self._raises and code % CHANGED == INFEASIBLE:
            raise self._infeasible(state)
        if self._discrete:
            action = self._coding.actions(action)
        return action, code >= CHANGED, STATUSES[code % CHANGED]

    def _filter_batch(self, states: Floats, proposals: Floats) -> FilterResult:
        actions = np.empty(proposals.shape, self._dtype)
        codes = self._rule.apply_batch(states, proposals, actions)
        statuses = codes & (CHANGED - 1)
        if self._raises and (statuses == INFEASIBLE).any():
            raise self._infeasible(states[np.argmax(statuses == INFEASIBLE)])
        if self._discrete:
            actions = self._coding.actions(actions)
        return FilterResult(actions, codes >= CHANGED, _STATUS_ARRAY[statuses])

    def _infeasible(self, state: Floats) -> InfeasibleError:
        return InfeasibleError(
            f"infeasible: no action was found that meets the {self.certificate.kind} condition "
            f"at the state {state}"
        )
