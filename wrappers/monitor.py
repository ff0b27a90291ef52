"""The wrapper that checks a certificate at run time."""

from typing import Any

import numpy as np

from latent_envs.arrays import as_vector
from latent_envs.envs.vector_info import Info
from latent_envs.models.plan_certificate import ROLLOUT
from latent_envs.models.rule import UNCOVERED
from latent_envs.tasks.layers import is_filter
from latent_envs.tasks.true_state import moved_around
from latent_envs.wrappers.base import SingleFollower, Step
from latent_envs.wrappers.roles import Monitoring


class CertifiedSetMonitor(Monitoring, SingleFollower):
    """Report on each step whether the guarantee still applies, in ``info["certified"]``.

    It checks that the state is in the certified set, and that the model's error is within its bound
    γ. A step that a built-in environment reports as unsafe is never certified, nor is one that
    breaks a part of the model's safe set other than a predicate.
    """

    def _prepare(self) -> None:
        self._uncertified, self._certified = 0, True
        # A filter right under this wrapper has read and checked the same states already.
        inner: Any = self.env
        reads = is_filter(inner) and inner.kind != ROLLOUT and not self._asks
        same = reads and inner.state_from == self.state_from and inner.model is self.model
        self._lender = inner if same else None

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._check_reset(options)
        self._begin(observation, info)
        return observation, info

    def _begin(self, observation: Any, info: Info) -> None:
        state = self._follow(observation, info)
        if self._lender is not None:
            self._state = self._lender._state
        self._uncertified, self._certified = 0, True
        certified, value = self._check.check_start(state)
        covered = info.get("filter_status") not in UNCOVERED
        self._record(info, state, certified and covered, value, 0.0)

    def step(self, action: Any) -> Step:
        lender, state = self._lender, self._state
        if lender is None or state is None:
            state = self._current_state()
        elif state is not lender._state:
            raise moved_around(type(self).__name__)
        applied = None
        if not self._over_filter:
            vector = self._coding.vectors(action, "the action", single=True)
            applied = as_vector(vector, self.model.action_size, "the action")
        resets = self._autoreset is not None and self._autoreset.autoreset
        step: Step = self.env.step(action)
        observation, info = step[0], step[-1]
        if resets:
            self._begin(observation, info)
            return step
        if applied is None:
            applied = info["applied_action"]
        if lender is None:
            following = self._follow(observation, info, applied)
        else:
            following = self._state = lender._state
        certified, value, error = self._check.check(state, applied, following)
        unsafe = self._reads_cost and info.get("cost", 0.0) > 0.0
        if self._shown is not None:
            cost = {"cost": step[2]} if len(step) == 6 else {}
            seen = np.ravel(observation) if self._shown.on_observation else following
            unsafe = unsafe or self._shown.violated(seen, step[-3], cost | info)
        if unsafe or not certified or info.get("filter_status") in UNCOVERED:
            certified = False
            self._uncertified += 1
            self._follow_filters()
            if self._on_exit == "terminate":
                step = (*step[:-3], True, *step[-2:])
        self._record(info, following, certified, value, error)
        return step

    def _record(self, info: Info, state: Any, certified: bool, value: float, error: float) -> None:
        info["certified"] = certified
        info["certificate_value"] = value
        info["conjugacy_error"] = error
        info["episode_uncertified"] = self._uncertified
        was_certified, self._certified = self._certified, certified
        if not certified and (
            self._on_exit == "raise" or (self._on_exit == "warn" and was_certified)
        ):
            self._report_exit(self._check.explain(state, error))
