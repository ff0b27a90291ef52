"""The filter for any model: a sequence of QPs, and a check of the action that is sent."""

import warnings

import numpy as np
from scipy.optimize import Bounds, least_squares, minimize

from latent_envs.arrays import Array, Floats
from latent_envs.control.conditions import condition_at
from latent_envs.control.qp import project, unit_of
from latent_envs.models import Certificate, LatentModel
from latent_envs.models.rule import (
    BACKUP,
    CHANGED,
    CORRECTED,
    INFEASIBLE,
    NOT_FINITE,
    PASSED,
    UNCERTIFIED,
    Condition,
    Rule,
    Slack,
)

_MOST_LINEARISATIONS = 25
# How far inside the linearised condition to aim, in roundings of the action, until the action
# that is sent meets the real one.
_PADDINGS = (1.0, 4.0, 16.0, 1e2, 1e3, 1e4, 1e5, 1e6)


class GeneralRule(Rule):
    def __init__(
        self, model: LatentModel, certificate: Certificate, solver: str, hold: str
    ) -> None:
        super().__init__(certificate)
        self._model, self._solver, self._hold = model, solver, hold
        self._low = model.action_low.astype(np.float64)
        self._high = model.action_high.astype(np.float64)
        self._dtype, self._unit = model.action_low.dtype, unit_of(self._low, self._high)

    def apply(self, state: Floats, proposal: Array, action: Array) -> int:
        if not (np.isfinite(state).all() and np.isfinite(proposal).all()):
            return NOT_FINITE
        wanted = self._as_sent(proposal)
        with np.errstate(all="ignore"):
            condition = condition_at(self._model, self._certificate, state, self._hold)
            chosen, status = self._choose(condition, wanted)
        action[:] = chosen
        if status != INFEASIBLE and not condition.inside:
            status = UNCERTIFIED
        return status + CHANGED * (not np.array_equal(chosen, wanted))

    def _as_sent(self, action: Array) -> Floats:
        return np.asarray(np.clip(action, self._low, self._high).astype(self._dtype), np.float64)

    def _choose(self, condition: Condition, wanted: Floats) -> tuple[Floats, int]:
        slack = condition.slack
        if _meets(slack, wanted):
            return wanted, PASSED
        found = self._descend(slack, wanted, wanted)
        if found is not None:
            return found, CORRECTED
        # The linearisation misled or the solver failed. Look for any action that will do.
        backup = condition.backup
        backup = self._as_sent(backup) if backup is not None and np.isfinite(backup).all() else None
        fallback = backup
        if fallback is None or not _meets(slack, fallback):
            fallback = self._least_violation(slack, wanted)
        if _meets(slack, fallback):
            fallback = self._approach(slack, wanted, fallback)
            found = self._descend(slack, wanted, fallback)
            return (fallback, BACKUP) if found is None else (found, CORRECTED)
        if backup is None:
            return fallback, INFEASIBLE
        weaker = condition.backup_slack
        covered = condition.inside and weaker is not None and _meets(weaker, backup)
        return backup, BACKUP if covered else INFEASIBLE

    def _linearise(self, slack: Slack, point: Floats) -> tuple[Floats, Floats]:
        """The values at ``point`` and their Jacobian, by central differences.

        The step is long enough for functions that compute in float32.
        """
        steps = 1e-3 * np.clip(self._high - self._low, 1e-30, 1.0 + np.abs(point))
        probes = np.diag(steps)
        values = slack(np.vstack([point, point + probes, point - probes]))
        ahead, behind = np.split(values[1:], 2)
        return values[0], ((ahead - behind) / (2.0 * steps[:, None])).T

    def _project(self, slack: Slack, target: Floats, at: Floats, padding: float) -> Floats | None:
        """The nearest action to ``target`` under the condition as linearised ``at`` another."""
        values, jacobian = self._linearise(slack, at)
        rounding = np.finfo(self._dtype).eps * np.abs(at) + 1e-11 * self._unit
        offsets = jacobian @ at - values + padding * np.abs(jacobian) @ rounding
        return project(target, jacobian, offsets, self._low, self._high, self._solver)

    def _descend(self, slack: Slack, wanted: Floats, point: Floats) -> Floats | None:
        """A checked action near ``wanted``, by successive projections from ``point``."""
        last = np.inf
        for _ in range(_MOST_LINEARISATIONS):
            answer = self._project(slack, wanted, point, 0.0)
            if answer is None:
                return None
            point, move = answer, np.abs(answer - point).max()
            if move <= 1e-6 * (self._unit + np.abs(point).max()):
                return self._restore(slack, point)
            if move > 0.8 * last:
                break
            last = move
        # Projections swing from side to side of a set that is small beside its distance.
        return self._restore(slack, self._follow_curvature(slack, wanted, point))

    def _follow_curvature(self, slack: Slack, wanted: Floats, start: Floats) -> Floats:
        """Minimise the change with SLSQP, which learns how the condition bends."""
        sizes = np.hypot.reduce(self._linearise(slack, start)[1], axis=1, initial=0.0)
        weights = np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 0.0)
        constraint = {
            "type": "ineq",
            "fun": lambda action: slack(action[None])[0] * weights,
            "jac": lambda action: self._linearise(slack, action)[1] * weights[:, None],
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It reports steps that it clips to the box.
            answer = minimize(
                lambda action: (0.5 * np.square(action - wanted).sum(), action - wanted),
                start,
                jac=True,
                method="SLSQP",
                bounds=Bounds(self._low, self._high),
                constraints=constraint,
                options={"maxiter": 40, "ftol": 1e-10 * self._unit**2},
            ).x
        return np.asarray(answer) if np.isfinite(answer).all() else start

    def _restore(self, slack: Slack, point: Floats) -> Floats | None:
        """Move a nearly allowed action inwards until it passes the check as it will be sent."""
        for padding in _PADDINGS:
            if _meets(slack, self._as_sent(point)):
                break
            answer = self._project(slack, point, point, padding)
            if answer is None:
                return None
            point = answer
        sent = self._as_sent(point)
        return sent if _meets(slack, sent) else None

    def _approach(self, slack: Slack, wanted: Floats, allowed: Floats) -> Floats:
        """Bisect from an allowed action towards the proposal, without a QP solver."""
        for _ in range(24):
            middle = self._as_sent((wanted + allowed) / 2.0)
            allowed, wanted = (middle, wanted) if _meets(slack, middle) else (allowed, middle)
        return allowed

    def _least_violation(self, slack: Slack, wanted: Floats) -> Floats:
        """An action that meets the condition or misses it least, found without a QP solver."""
        low, high = self._low, self._high
        rng = np.random.default_rng(0)
        shares = np.vstack([rng.random((48, len(low))), rng.integers(0, 2, (16, len(low)))])
        trials = self._as_sent(np.vstack([wanted, (low + high) / 2, low + shares * (high - low)]))
        values = np.nan_to_num(slack(trials), nan=-1e100, posinf=1e100, neginf=-1e100)
        met = (values >= 0.0).all(axis=1)
        if met.any():
            return np.asarray(trials[met][np.linalg.norm(trials[met] - wanted, axis=1).argmin()])
        # Each inequality is measured against how much the action can change it.
        spread = np.ptp(values, axis=0)
        weights = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0.0)
        start = trials[np.square(np.minimum(values, 0.0) * weights).sum(axis=1).argmin()]

        def shortfall(action: Floats) -> Floats:
            scaled = np.nan_to_num(slack(action[None])[0] * weights, nan=-1e3)
            return np.asarray(np.clip(scaled - 1e-6, -1e100, 0.0))

        bounds = (low, np.maximum(high, np.nextafter(low, np.inf)))
        fitted = self._as_sent(least_squares(shortfall, start, bounds=bounds, max_nfev=20).x)
        better = np.linalg.norm(shortfall(fitted)) < np.linalg.norm(shortfall(start))
        return fitted if better else start


def _meets(slack: Slack, action: Floats) -> bool:
    return bool((slack(action[None]) >= 0.0).all())
