"""Filters for a batch of environments."""

from typing import Any, ClassVar

import numpy as np

from latent_envs.arrays import Array, Bools, Floats, as_number
from latent_envs.control import SafetyFilter
from latent_envs.envs import LatentEnv
from latent_envs.envs.vector_info import Info, VectorStep, as_actions, put
from latent_envs.errors import ResetNeededError, WrapperOrderError
from latent_envs.models import Certificate, ModelLike
from latent_envs.wrappers.binding import is_witnessed, observes_true_state
from latent_envs.wrappers.order import CHANGED_STATE
from latent_envs.wrappers.vector.base import LatentVectorWrapper
from latent_envs.wrappers.vector.binding import Stack
from latent_envs.wrappers.vector.witness import Witness


class LatentFilter(LatentVectorWrapper):
    """Puts a ``SafetyFilter`` in front of every sub-environment, with one call for all."""

    role = "filter"
    kind: ClassVar[str]

    def __init__(
        self,
        env: Any,
        model: ModelLike | None = None,
        *,
        penalty: float = 0.0,
        state_from: str | None = None,
        allow_mismatch: bool = False,
        solver: str = "auto",
        on_infeasible: str = "backup",
        hold: str = "exact",
    ) -> None:
        super().__init__(env, model, state_from, allow_mismatch)
        self.penalty = as_number(penalty, "penalty", at_least=0.0)
        self.filter = SafetyFilter(
            self.model, self.kind, solver=solver, on_infeasible=on_infeasible, hold=hold
        )
        self.model = self.filter.model
        self._interventions = np.zeros(self.num_envs, dtype=np.int64)

    def _inspect(self, stacks: list[Stack]) -> None:
        ours = all(isinstance(core, LatentEnv) for core, _ in stacks)
        self._witness = Witness(self.unwrapped) if ours else None
        self._witnessed = is_witnessed(self.model, allow_mismatch=self.allow_mismatch)
        self._compares_states = self._witnessed and observes_true_state(self.model, self.state_from)

    @property
    def certificate(self) -> Certificate:
        return self.filter.certificate

    def _on_reset(self, observations: Any, info: Info, fresh: Bools) -> Any:
        if self._witness is not None:
            self._witness.look(fresh)
        self._restart(info, fresh)
        return observations

    def _restart(self, info: Info, fresh: Bools) -> None:
        self._interventions[fresh] = 0
        put(info, "episode_interventions", self._interventions, fresh)

    def step(self, actions: Any) -> VectorStep:
        states, witness = self._ready_states(), self._witness
        if witness is not None and not witness.unmoved():
            raise ResetNeededError(
                f"the environment was reset or stepped around {type(self).__name__}, which no "
                "longer knows its states: call reset() on the outermost wrapper"
            )
        if witness is not None and self._compares_states and not witness.shows(states):
            raise WrapperOrderError(CHANGED_STATE.format(type(self).__name__))
        applied, intervened, statuses = self._choose(
            states, as_actions(actions, self._action_shape)
        )
        (observations, rewards, terminated, truncated, info), rows, _ = self._advance(
            applied.copy()
        )
        if witness is not None:
            if self._witnessed and not witness.received(applied, rows.stepped):
                self._states = None
                raise WrapperOrderError(
                    f"a wrapper under {type(self).__name__} changed, repeated or dropped the "
                    "filtered actions, so this step had no guarantee. Put it outside the filter."
                )
            witness.look()
        self._interventions += intervened
        if self.penalty:
            rewards = rewards - self.penalty * intervened
        rows.write(info, "applied_action", applied)
        rows.write(info, "intervened", intervened)
        rows.write(info, "filter_status", statuses)
        rows.write(info, "episode_interventions", self._interventions)
        if np.count_nonzero(rows.fresh):
            self._restart(info, rows.fresh)
        return observations, rewards, terminated, truncated, info

    def _choose(self, states: Floats, proposals: Array) -> tuple[Array, Bools, Array]:
        if not np.count_nonzero(self._ended):
            result = self.filter(states, proposals)
            return result.action, result.intervened, result.status
        # A row that is about to be reset ignores its action, so it must neither count nor raise.
        live = ~self._ended
        applied = np.tile(self.model.action_low, (len(live), 1))
        intervened, statuses = np.zeros_like(live), np.full(len(live), None)
        if live.any():
            result = self.filter(states[live], proposals[live])
            applied[live], intervened[live] = result.action, result.intervened
            statuses[live] = result.status
        return applied, intervened, statuses


class LatentCBFFilter(LatentFilter):
    """Change each action as little as possible while the barrier holds.

    >>> envs = LatentCBFFilter(gymnasium.make_vec("LatentTwoCar-v0", 3))
    >>> _ = envs.reset(seed=0)
    >>> envs.step(envs.action_space.sample())[4]["cost"]
    array([0., 0., 0.])
    """

    kind = "barrier"


class LatentLyapunovFilter(LatentFilter):
    """Change each action as little as possible while V falls."""

    kind = "lyapunov"
