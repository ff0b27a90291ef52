"""The rollout filter for one environment, free of any wrapper."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from latent_envs.arrays import Array
from latent_envs.errors import CopyError, InfeasibleError, InvalidInputError, ResetNeededError
from latent_envs.rollout.actions import Choices
from latent_envs.rollout.plans import Backup, Checker, Result, Standard
from latent_envs.rollout.search import Search
from latent_envs.rollout.simulator import Outcome, Simulator, Trials, same_values
from latent_envs.spaces import sendable

Answer = TypeVar("Answer")

# Sets the filter's random numbers apart from those of an environment with the same seed.
_STREAM = 0x726F6C6C


class Decision(NamedTuple):
    """``expected`` is what the environment must now return, or the error that its copy raised."""

    action: Array
    intervened: bool
    status: str
    result: Result
    expected: Outcome | Exception
    was_random: bool


class Shield:
    """Call ``start`` after each reset, and ``decide`` and ``confirm`` around each step."""

    # A closure under the filter may hold the filter itself, which no copy needs.
    is_constant = True

    def __init__(self, simulator: Simulator, standard: Standard, backups: Sequence[Backup]) -> None:
        simulator.snapshot()
        self.simulator, self.standard = simulator, standard
        self._search = Search(backups, standard.actions.holds(), simulator.env.observation_space)
        self._rng = np.random.default_rng()
        self._seed = int(self._rng.integers(2**62))
        self._now: Outcome | None = None
        self._probed = False
        self.real_steps = 0
        # The plans that ``mask`` found from the present state.
        self._offered: dict[bytes, Result] = {}

    def start(self, observation: Any, info: dict[str, Any], seed: int | None) -> bool:
        """Begin an episode, and say whether its first state is safe and has a safe plan."""
        self._follow(Outcome(observation, False, False, info))
        try:
            if not self._probed:
                fault = self._think(self._probe)
                if fault is not None:
                    raise self._unfaithful(fault)
                self._probed = True
            if seed is not None:
                self._rng = np.random.default_rng([_STREAM, seed])
                self._seed = int(self._rng.integers(2**62))
                self._search.reseed(self._rng)
            has_plan = self._think(lambda checker, _: self._search.start(checker))
            return has_plan and not self.standard.safety.excludes(observation)
        except Exception:
            self._now = None
            raise

    def _follow(self, outcome: Outcome) -> None:
        # Whoever gets the observation next may write into it.
        observation = copy.deepcopy(outcome.observation)
        self._now = outcome._replace(observation=observation, info={**outcome.info})
        self._offered = {}

    def _think(self, question: Callable[[Checker, Trials], Answer]) -> Answer:
        """Answer a question by trials from the present state."""
        if self._now is None:
            raise ResetNeededError("call reset() on RolloutFilter first")
        while True:
            knew = self.simulator.uses_globals
            with self.simulator.trials(self._seed) as trials:
                answer = question(Checker(self.standard, trials, self._now), trials)
            # Numbers that no trial has met are as good as new, and seeding generators is slow.
            if trials.any_random:
                self._seed = int(self._rng.integers(2**62))
            # Otherwise the trials have seen the numbers that the original is about to draw.
            if knew == self.simulator.uses_globals:
                return answer

    def _probe(self, checker: Checker, trials: Trials) -> str | None:
        """The fault, if copies cannot step or depend on each other."""
        actions, errors = self.standard.actions, []
        for action in (actions.sample(np.random.default_rng(0)), *actions.holds()):
            try:
                first, second = (trials.predict(sendable(action)) for _ in range(2))
            except Exception as error:
                errors.append(error)
                continue
            difference = self._difference(first, second)
            return difference and f"two copies gave different {difference} for one action"
        return f"a step of its copy raised {errors[0]!r}"

    def decide(self, action: Any, *, raises: bool = False) -> Decision:
        """The action to apply. With ``raises``, having no safe plan is an error."""
        proposal, clipped = self.standard.actions.read(action, "the action")

        def choose(checker: Checker, trials: Trials) -> Decision:
            offered = self._offered.get(proposal.tobytes())
            result = None if offered is None else checker.check(offered.plan)
            if result is None or not result.safe:
                result = self._search.way_on(checker, proposal)
            result = result or self._search.correction(checker, proposal)
            status = "backup" if result is None else "corrected"
            result = result or self._search.fallback(checker)
            applied = result.taken[0]
            intervened = clipped or not np.array_equal(applied, proposal)
            status = "infeasible" if not result.safe else status if intervened else "passed"
            expected: Outcome | Exception
            try:
                expected = trials.predict(sendable(applied))
            except Exception as error:
                expected = error
            return Decision(
                applied.copy(), intervened, status, result, expected, trials.was_random()
            )

        decision = self._think(choose)
        if raises and decision.status == "infeasible":
            raise InfeasibleError(
                f"infeasible: no plan was found that stays safe for {self.standard.horizon} steps; "
                f"the best lasts {len(decision.result.taken) - 1}"
            )
        return decision

    def confirm(self, decision: Decision, outcome: Outcome, *, compare: bool = True) -> str:
        """Hold the real step against its copy's, and return the status that it has earned."""
        self._now, expected = None, decision.expected
        if isinstance(expected, Exception):
            raise self._unfaithful(f"a step of its copy raised {expected!r}") from expected
        difference = self._difference(expected, outcome) if compare else None
        if difference:
            raise self._unfaithful(f"it and its copy gave different {difference} for one action")
        # A random environment can do what none of the trials did.
        broke = decision.result.safe and self.standard.is_violated(outcome)
        if broke and not decision.was_random:
            raise self._unfaithful("one step was safe in the copy and unsafe in the original")
        self._search.commit(decision.result)
        self._follow(outcome)
        self.real_steps += 1
        return "uncertified" if broke else decision.status

    def mask(self, *, ended: bool = False) -> Array:
        """Which discrete actions have a safe plan. If none has, the best effort is allowed.

        Every action is allowed once the episode has ``ended``.
        """
        actions = self.standard.actions
        if not isinstance(actions, Choices):
            raise InvalidInputError("action_masks() needs Discrete or MultiDiscrete actions")
        if ended:
            return np.ones(sum(map(len, actions.ranges)), bool)

        def offer(checker: Checker, _: Trials) -> dict[bytes, Result]:
            best = self._search.fallback(checker)
            others = actions.around(best.taken[0])
            found = [self._search.way_on(checker, action) for action in others]
            results = [result for result in (best, *found) if result is not None and result.safe]
            return {result.taken[0].tobytes(): result for result in results or [best]}

        self._offered = self._offered or self._think(offer)
        return actions.mask([result.taken[0] for result in self._offered.values()])

    def _difference(self, expected: Outcome, found: Outcome) -> str | None:
        if not same_values(expected.observation, found.observation):
            return "observations"
        if bool(expected.terminated) != bool(found.terminated):
            return "values of terminated"
        for key in ("state", *self.standard.safety.info_keys):
            if key in expected.info and not same_values(expected.info[key], found.info.get(key)):
                return f'values of info["{key}"]'
        return None

    def _unfaithful(self, cause: str) -> CopyError:
        return CopyError(
            f"{self.simulator.env} cannot be copied faithfully: {cause}. Some of its state lies "
            "where a copy does not reach, as in a global, a class, a clock or another program. "
            "Pass a save_state= and restore_state= that cover it, or use a learned filter."
        )
