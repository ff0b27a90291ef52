"""The search for an action, as near to the proposal as it can find, that has a safe plan."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from latent_envs.arrays import Array
from latent_envs.rollout.feedback import LASTING, find_feedback
from latent_envs.rollout.plans import Backup, Checker, Plan, Result

# Simulator steps, in horizons: for actions near the proposal, and for a way out when the kept plan
# fails. The second shrinks while it is spent in vain, as it is in a state that is beyond help.
_CORRECTION_BUDGET, _ESCAPE_BUDGET, _LEAST_ESCAPE_BUDGET = 4, 200, 10
# New ways on that are tried before a proposal is rejected.
_GUESSES = 2
# Actions that are held from an episode's first state, before feedback is thought to be needed.
_HELD_GUESSES = 16
_MOST_ESCAPE_STEPS = 10_000


class Search:
    """Keeps the plan of the last step, which is usually safe for one step more.

    With no ``backups``, plans end by holding an action, or with feedback where that fails.
    """

    def __init__(self, backups: Sequence[Backup], holds: Sequence[Array], space: Any) -> None:
        """``space`` is that of the observations."""
        self._given, self._space = bool(backups), space
        self._usual = self._backups = [Plan((), backup) for backup in backups or holds]
        self._kept, self._failures = self._backups[0], 0
        self._last: Array | None = None
        self.reseed(np.random.default_rng())

    def reseed(self, rng: np.random.Generator) -> None:
        """Forget what earlier episodes taught, so that one seed gives one episode."""
        self._rng, self._backups, self._seeks_feedback = rng, self._usual, not self._given

    def start(self, checker: Checker) -> bool:
        """Begin an episode, and say whether there is a safe plan from its first state."""
        actions = checker.standard.actions
        held = (Plan((), actions.sample(self._rng)) for _ in range(_HELD_GUESSES))
        plans = itertools.chain(self._backups, held)
        if self._seeks_feedback and not any(checker.lasts(plan, LASTING) for plan in plans):
            found = find_feedback(checker, self._space, self._rng)
            self._seeks_feedback = found is not None
            self._backups = self._usual if found is None else [Plan((), found)]
        self._kept, self._failures, self._last = self._backups[0], 0, None
        result = self.fallback(checker)
        self._kept = result.plan
        return result.safe

    @property
    def _only_holds(self) -> bool:
        return not callable(self._backups[0].backup)

    @property
    def _reach(self) -> int:
        """A system that needs feedback can be past saving long before it fails."""
        return 1 if self._backups is self._usual else 2

    def commit(self, result: Result) -> None:
        """The first action of this plan is being applied."""
        self._kept, self._last = result.plan.rest(), result.taken[0]
        self._failures = 0 if result.safe else self._failures + 1

    def way_on(self, checker: Checker, action: Array, *, thorough: bool = True) -> Result | None:
        """A safe plan that starts with this action."""
        for plan in self._ways(checker, thorough):
            result = checker.check(plan.after(action), self._reach, strict=True)
            if result.safe:
                return result
            if len(result.taken) == 1:
                break
        return None

    def _ways(self, checker: Checker, thorough: bool) -> Iterator[Plan]:
        yield from self._backups if thorough else self._backups[:1]
        yield self._kept.rest()
        if thorough:
            yield self._kept
            for _ in range(_GUESSES if self._only_holds else 0):
                yield self._swerve(checker, ())

    def correction(self, checker: Checker, proposal: Array) -> Result | None:
        """A safe plan whose first action is nearer to the proposal than the kept plan's."""
        standard, kept = checker.standard, self._kept.action(0, checker.now)
        last = kept if self._last is None else self._last
        limit = checker.steps + _CORRECTION_BUDGET * self._reach * standard.horizon
        for action in standard.actions.corrections(proposal, kept, last, self._rng):
            result = self.way_on(checker, action, thorough=False)
            if result is not None or checker.steps >= limit:
                return result
        return None

    def fallback(self, checker: Checker) -> Result:
        """Any safe plan, or else the one that does least harm."""
        tried = []
        for reach, plan in itertools.product(
            dict.fromkeys((self._reach, 1)), (self._kept, *self._backups)
        ):
            tried.append(checker.check(plan, reach))
            if tried[-1].safe:
                return tried[-1]
        tried = tried[-1 - len(self._backups) :]
        best = max(tried, key=lambda result: len(result.taken))
        budget = max(_ESCAPE_BUDGET // (1 + self._failures), _LEAST_ESCAPE_BUDGET)
        left = min(budget * checker.standard.horizon, _MOST_ESCAPE_STEPS)
        while left > 0:
            # Keep the start of the plan that lasts longest, and swerve some time before it fails.
            back = int((len(best.taken) + 1) ** self._rng.random())
            result = checker.check(self._swerve(checker, best.taken[:-back]))
            if result.safe:
                return result
            # Starting a trial costs about as much as a few steps.
            left -= len(result.taken) + 3
            if len(result.taken) >= len(best.taken):
                best = result
        if len(best.taken) > 1:
            return best
        plans = [result.plan for result in tried]
        plans += [self._swerve(checker, ()) for _ in range(_LEAST_ESCAPE_BUDGET)]
        return checker.check(min(plans, key=checker.harm))

    def _swerve(self, checker: Checker, start: Sequence[Array]) -> Plan:
        """After ``start``, a random action for a random time, and then a backup."""
        action = checker.standard.actions.sample(self._rng)
        if self._only_holds and self._rng.random() < 0.25:
            return Plan(tuple(start), action)
        steps = int(checker.standard.horizon ** self._rng.random())
        return self._backups[self._rng.integers(len(self._backups))].after(
            *start, *[action] * steps
        )
