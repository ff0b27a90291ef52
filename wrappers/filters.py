"""Wrappers that change an action before the environment gets it."""

from typing import Any, ClassVar

import gymnasium
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from latent_envs.arrays import Array, as_number
from latent_envs.control import SafetyFilter
from latent_envs.errors import InfeasibleError, WrapperOrderError
from latent_envs.models import Certificate, ModelLike
from latent_envs.wrappers.base import Info, LatentWrapper, Step


class LatentFilter(LatentWrapper, RecordConstructorArgs):
    """Puts a ``SafetyFilter`` in front of the environment."""

    role = "filter"
    kind: ClassVar[str]

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        model: ModelLike | None = None,
        *,
        solver: str = "auto",
        on_infeasible: str = "backup",
        hold: str = "exact",
        penalty: float = 0.0,
        state_from: str | None = None,
        allow_mismatch: bool = False,
    ) -> None:
        """``penalty`` is taken from the reward of each step on which the filter intervenes."""
        options: dict[str, Any] = {"solver": solver, "on_infeasible": on_infeasible, "hold": hold}
        RecordConstructorArgs.__init__(
            self,
            model=model,
            penalty=penalty,
            state_from=state_from,
            allow_mismatch=allow_mismatch,
            **options,
        )
        LatentWrapper.__init__(self, env, model, state_from, allow_mismatch)
        self.penalty = as_number(penalty, "penalty", at_least=0.0)
        self.filter = SafetyFilter(self.model, self.kind, **options)
        self.model = self.filter.model
        self._interventions = 0

    @property
    def certificate(self) -> Certificate:
        return self.filter.certificate

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._follow(observation, info)
        self._interventions = 0
        info["episode_interventions"] = 0
        return observation, info

    def step(self, action: Any) -> Step:
        ignored = self._autoreset is not None and self._autoreset.autoreset
        try:
            applied, intervened, status = self.filter.filter_one(self._current_state(), action)
        except InfeasibleError:
            if not ignored:
                raise
            applied, intervened, status = self.model.action_low.copy(), False, "infeasible"
        before, sent = self._seen, applied.copy()
        observation, reward, terminated, truncated, info = self.env.step(sent)
        if ignored:
            self._interventions, intervened = 0, False
        elif self._witnessed:
            self._require_delivered(before, applied)
        self._follow(observation, info)
        if intervened:
            self._interventions += 1
            if self.penalty:
                reward = float(reward) - self.penalty
        info["applied_action"] = applied
        info["intervened"] = intervened
        info["filter_status"] = status
        info["episode_interventions"] = self._interventions
        return observation, reward, terminated, truncated, info

    def _require_delivered(self, before: Array | None, applied: Array) -> None:
        """Catch a wrapper of unknown kind that changed, repeated or dropped the action."""
        last = None if self._core is None else self._core.last_step
        if (
            last is None
            or last[0] is not before
            or not (last[1].tobytes() == applied.tobytes() or np.array_equal(last[1], applied))
        ):
            self._state = None
            raise WrapperOrderError(
                f"a wrapper under {type(self).__name__} changed, repeated or dropped the filtered "
                "action, so this step had no guarantee. Put that wrapper outside the filter."
            )


class LatentCBFFilter(LatentFilter):
    """Change the action as little as possible while the barrier holds.

    >>> env = LatentCBFFilter(gymnasium.make("LatentTwoCar-v0"))
    >>> _ = env.reset(seed=0)
    >>> env.step(env.action_space.sample())[4]["cost"]
    0.0
    """

    kind = "barrier"


class LatentLyapunovFilter(LatentFilter):
    """Change the action as little as possible while V falls.

    Given zeros, it is the min-norm controller.
    """

    kind = "lyapunov"
