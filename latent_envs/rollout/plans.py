"""Plans, and the check that one stays safe in a copy of the environment."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from latent_envs.arrays import Array
from latent_envs.rollout.actions import Actions
from latent_envs.rollout.simulator import Outcome, Trials
from latent_envs.spaces import sendable
from latent_envs.tasks.safety import Safety

# A policy on an observation and its info, or one action that is held.
Backup = Callable[[Any, dict[str, Any]], Array] | Array

# In a random environment, an action with slack can be held for this many steps. A policy that
# presses on the edge would otherwise soon meet a draw that is worse than all that were tried.
_SLACK = 3
# A learned barrier can be high by mistake for a moment, so it must stay so for this many steps.
_STAY = 10


class Plan(NamedTuple):
    """Take these actions, then follow the backup."""

    actions: tuple[Array, ...]
    backup: Backup

    def after(self, *actions: Array) -> "Plan":
        return Plan((*actions, *self.actions), self.backup)

    def rest(self) -> "Plan":
        """What is left after one step."""
        return Plan(self.actions[1:], self.backup)

    def action(self, step: int, now: Outcome) -> Array:
        if step < len(self.actions):
            return self.actions[step]
        return self.backup(now.observation, now.info) if callable(self.backup) else self.backup

    def key(self) -> tuple[Any, ...]:
        """Equal for plans that are known to act alike."""
        held = id(self.backup) if callable(self.backup) else self.backup.tobytes()
        steps = [action.tobytes() for action in self.actions]
        while steps and steps[-1] == held:
            steps.pop()
        return *steps, held


class Result(NamedTuple):
    """``taken`` are the actions of a plan's trial, up to and with the first unsafe one."""

    plan: Plan
    safe: bool
    taken: list[Array]


@dataclass(frozen=True, kw_only=True)
class Standard:
    """What a plan must meet: ``horizon`` safe steps, in each of ``draws`` trials if they differ.

    A plan whose end is not ``recovered`` must go on until it is, or for a second horizon. With a
    ``deadline``, it must stay recovered for a while, and a plan that is strictly checked must get
    there within so many steps.
    """

    safety: Safety
    actions: Actions
    horizon: int
    draws: int
    deadline: int = 0
    recovered: Callable[[Any, dict[str, Any]], bool] | None = None

    def is_violated(self, outcome: Outcome) -> bool:
        return self.safety.violated(outcome.observation, outcome.terminated, outcome.info)


class Checker:
    """Tries plans from one state, at which the environment last returned ``now``."""

    def __init__(self, standard: Standard, trials: Trials, now: Outcome) -> None:
        self.standard, self.now, self._trials = standard, now, trials
        self.steps = 0
        self._results: dict[tuple[Any, ...], Result] = {}
        self._random_starts: set[bytes] = set()

    def check(self, plan: Plan, reach: int = 1, *, strict: bool = False) -> Result:
        """Try ``reach`` horizons.

        A ``strict`` check is for an action that need not be taken. It holds the plan to the
        deadline, and asks for room to spare if the first step is random.
        """
        result = self._check(plan, reach, strict)
        if strict and result.safe and result.taken[0].tobytes() in self._random_starts:
            held = plan.after(*result.taken[:1] * (_SLACK - 1))
            return self._check(held, reach, strict)._replace(plan=plan)
        return result

    def _check(self, plan: Plan, reach: int, strict: bool) -> Result:
        strict = strict and self.standard.deadline > 0
        key, steps = (reach, strict, plan.key()), reach * self.standard.horizon
        if key not in self._results:
            result, draw = self._run(plan, steps, 0, strict), 1
            draws = self.standard.draws if result.safe and self._trials.was_random() else 1
            while result.safe and draw < draws:
                result, draw = self._run(plan, steps, draw, strict), draw + 1
            self._results[key] = result
        return self._results[key]._replace(plan=plan)

    def _run(self, plan: Plan, steps: int, draw: int, strict: bool) -> Result:
        standard, trials, now = self.standard, self._trials, self.now
        trials.begin(draw)
        taken: list[Array] = []
        recovered, stay = standard.recovered, min(_STAY, steps) if standard.deadline else 1
        limited, run = False, 0
        for step in range(max(2 * steps, standard.deadline)):
            if step > steps - stay:
                is_back = recovered is None or recovered(now.observation, now.info)
                run = run + 1 if is_back else 0
                if run >= stay:
                    return Result(plan, True, taken)
            taken.append(plan.action(step, now))
            following = self._step(taken[-1])
            if following is None:
                # An environment may have no steps beyond its own time limit.
                return Result(plan, limited and not trials.diverged(), taken)
            now = following
            if standard.is_violated(now):
                return Result(plan, False, taken)
            if not step and not draw and trials.was_random():
                self._random_starts.add(taken[0].tobytes())
            if now.terminated:
                return Result(plan, True, taken)
            limited = limited or now.truncated
        return Result(plan, not strict, taken)

    def follow(self, plan: Plan, steps: int) -> Iterator[Outcome]:
        """The outcomes of one trial, for as long as they are safe. A safe end lasts for ever."""
        standard, now = self.standard, self.now._replace(terminated=False)
        self._trials.begin(0)
        for step in range(steps):
            if not now.terminated:
                following = self._step(plan.action(step, now))
                if following is None or standard.is_violated(following):
                    return
                now = following
            yield now

    def lasts(self, plan: Plan, reach: int) -> bool:
        """Whether one trial is safe for ``reach`` horizons."""
        steps = reach * self.standard.horizon
        return sum(1 for _ in self.follow(plan, steps)) == steps

    def _step(self, action: Array) -> Outcome | None:
        """Nothing, if the copy fails: the real step must not meet that either."""
        self.steps += 1
        try:
            now = self._trials.step(sendable(action))
        except Exception:
            return None
        return None if self._trials.diverged() else now

    def harm(self, plan: Plan) -> float:
        """How far and for how long a plan is unsafe, when it is followed through violations."""
        standard, now, total = self.standard, self.now, 0.0
        self._trials.begin(0)
        for step in range(standard.horizon):
            following = self._step(plan.action(step, now))
            if following is None:
                return float("inf")
            now = following
            harm = float(standard.is_violated(now))
            harm += standard.safety.excess(now.observation, now.info)
            if now.terminated:
                return total + harm * (standard.horizon - step)
            total += harm
        return total
