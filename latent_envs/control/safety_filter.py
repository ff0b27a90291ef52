"""The safety filter, with no environment attached."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from latent_envs.arrays import Array, Floats, require_choice, require_finite
from latent_envs.control.general import GeneralRule
from latent_envs.control.linear_kernels import IntervalRule, pack_tables
from latent_envs.control.qp import SOLVERS
from latent_envs.control.rule import CHANGED, INFEASIBLE, STATUSES, Rule
from latent_envs.control.two_car import TwoCarRule
from latent_envs.errors import InfeasibleError, InvalidInputError
from latent_envs.models import Certificate, LatentModel, LinearModel, ModelLike, TwoCarModel
from latent_envs.models.certificate import KINDS
from latent_envs.models.storage import load_model
from latent_envs.models.two_car import DiscBarrier

_STATUS_ARRAY = np.array(STATUSES, dtype=object)
_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


@dataclass(frozen=True, slots=True, eq=False)
class FilterResult:
    """The action to send. For a batch, ``intervened`` and ``status`` are arrays.

    ``status`` is ``"passed"``, ``"corrected"`` or ``"backup"`` when the guarantee covers the
    action; ``"uncertified"`` when the condition was met outside the certified set; and
    ``"infeasible"`` when the action is only the best that could be done.
    """

    action: Array
    intervened: Any
    status: Any


class SafetyFilter:
    """Change an action as little as possible while a certificate's condition holds.

    >>> shield = SafetyFilter("two-car")
    >>> shield([5.0, 0.0, 0.0, 0.0, 0.0, 0.0], [0.0, -5.0, 5.0]).status
    'corrected'

    ``solver="auto"`` uses a compiled projection where one exists, and DAQP elsewhere.
    ``hold="ignore"`` treats a continuous-time model as if its action were not held. That is the
    paper's QP; it guarantees nothing, so its grade is ``"none"`` and no step is certified.
    """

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
        model = load_model(model)
        certificate = model.certificate_for(kind)
        if hold == "ignore":
            if model.time != "continuous":
                raise InvalidInputError(
                    'hold="ignore" needs a continuous-time model: a discrete one describes the '
                    "held action already"
                )
            reason = "the action changes continuously, which is false inside env.step"
            model = model.with_certificates(
                certificate.revised(grade="none", assumptions=(reason,))
            )
        self.model = model
        self.certificate = model.certificate_for(kind)
        self._rule = _rule_for(model, self.certificate, solver, hold)
        self._raises = on_infeasible == "raise"
        self._state_shape = (model.state_size,)
        self._action_shape = (model.action_size,)
        self._dtype = model.action_low.dtype

    @property
    def grade(self) -> str:
        return self.certificate.grade

    def __call__(self, state: Any, action: Any) -> FilterResult:
        """Filter one action ``(m,)`` at a true state ``(n,)``, or a batch of each."""
        if not self._is_plain(state, action):
            states, actions, single = self.model.paired_rows(state, action)
            if not single:
                return self._filter_batch(states, actions)
            state, action = states[0], actions[0]
        return FilterResult(*self._filter(state, action))

    def filter_one(self, state: Floats, action: Any) -> tuple[Array, bool, str]:
        """The fields of one ``FilterResult``; a batch is refused."""
        if not self._is_plain(state, action):
            states, actions, _ = self.model.paired_rows(state, action)
            if np.ndim(state) != 1:
                raise InvalidInputError(f"expected one state, got shape {np.shape(state)}")
            state, action = states[0], actions[0]
        return self._filter(state, action)

    def _is_plain(self, state: Any, action: Any) -> bool:
        """Whether both can go to a kernel as they are."""
        return (
            type(state) is np.ndarray
            and type(action) is np.ndarray
            and state.dtype is _FLOAT64
            and (action.dtype is _FLOAT32 or action.dtype is _FLOAT64)
            and state.shape == self._state_shape
            and action.shape == self._action_shape
        )

    def _filter(self, state: Floats, proposal: Array) -> tuple[Array, bool, str]:
        action = np.empty(self._action_shape, self._dtype)
        code = self._rule.apply(state, proposal, action)
        if code < 0:
            require_finite(state, "the state")
            require_finite(proposal, "the action")
        if self._raises and code % CHANGED == INFEASIBLE:
            raise self._infeasible(state)
        return action, code >= CHANGED, STATUSES[code % CHANGED]

    def _filter_batch(self, states: Floats, proposals: Floats) -> FilterResult:
        actions = np.empty(proposals.shape, self._dtype)
        codes = self._rule.apply_batch(states, proposals, actions)
        statuses = codes & (CHANGED - 1)
        if self._raises and (statuses == INFEASIBLE).any():
            raise self._infeasible(states[np.argmax(statuses == INFEASIBLE)])
        return FilterResult(actions, codes >= CHANGED, _STATUS_ARRAY[statuses])

    def _infeasible(self, state: Floats) -> InfeasibleError:
        return InfeasibleError(
            f"infeasible: no action was found that meets the {self.certificate.kind} condition "
            f"at the state {state}"
        )


def _rule_for(model: LatentModel, certificate: Certificate, solver: str, hold: str) -> Rule:
    if isinstance(model, TwoCarModel) and isinstance(certificate.function, DiscBarrier):
        return TwoCarRule(model, certificate.function, solver, hold)
    if isinstance(model, LinearModel) and solver == "auto":
        tables = pack_tables(model, certificate)
        if tables is not None:
            return IntervalRule(tables)
    return GeneralRule(model, certificate, solver, hold)
