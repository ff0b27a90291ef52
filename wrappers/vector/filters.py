"""Filters for a batch of environments."""

from typing import Any

import numpy as np

from latent_envs.arrays import Array, Bools, Floats
from latent_envs.envs.vector_info import Info, VectorStep, as_actions, put
from latent_envs.fixed import fixed
from latent_envs.models.rule import UNCOVERED
from latent_envs.wrappers.roles import Filtering
from latent_envs.wrappers.vector.base import VectorFollower


class LatentFilter(Filtering, VectorFollower):
    """One call of the filter serves every sub-environment."""

    _interventions: Array

    def _on_reset(self, observations: Any, info: Info, fresh: Bools) -> Any:
        self._restart(info, fresh)
        return observations

    def _restart(self, info: Info, fresh: Bools) -> None:
        self._interventions[fresh] = 0
        statuses = np.full(self.num_envs, None)
        statuses[fresh] = self._start_statuses(self._current_states()[fresh])
        put(info, "applied_action", self._coding.zeros(self.num_envs), fresh)
        put(info, "intervened", np.zeros_like(fresh), fresh)
        put(info, "filter_status", statuses, fresh)
        put(info, "episode_interventions", self._interventions, fresh)

    def step(self, actions: Any) -> VectorStep:
        states, proposals = self._ready_states(), as_actions(actions, self._action_shape)
        applied, intervened, statuses = self._choose(states, proposals)
        result, rows, reached = self._advance(
            applied.copy(), applied if self._checks_delivery else None
        )
        observations, rewards, terminated, truncated, info = result
        if self._looks_for_exit or self._audit is not None:
            covered = rows.stepped & (statuses != UNCOVERED[0]) & (statuses != UNCOVERED[1])
        if self._audit is not None and covered.any():
            costs = rows.read(info, "cost")[covered] if "cost" in info else None
            self._audit_steps(states[covered], applied[covered], reached[covered], costs)
        if self._looks_for_exit:
            self._warn_of_exit(reached[covered])
        self._interventions += intervened
        if self._penalty:
            rewards = rewards - self._penalty * intervened
        rows.write(info, "applied_action", applied)
        rows.write(info, "intervened", intervened)
        rows.write(info, "filter_status", statuses)
        rows.write(info, "episode_interventions", self._interventions)
        if np.count_nonzero(rows.fresh):
            self._restart(info, rows.fresh)
        return observations, rewards, terminated, truncated, info

    def _choose(self, states: Floats, proposals: Array) -> tuple[Array, Bools, Array]:
        if not np.count_nonzero(self._ended):
            result = self._filter(states, proposals)
            return result.action, result.intervened, result.status
        # A row that is about to be reset ignores its action, so it must neither count nor raise.
        live = ~self._ended
        applied = self._coding.actions(np.tile(self._coding.low, (len(live), 1)))
        intervened, statuses = np.zeros_like(live), np.full(len(live), None)
        if live.any():
            result = self._filter(states[live], proposals[live])
            applied[live], intervened[live] = result.action, result.intervened
            statuses[live] = result.status
        return applied, intervened, statuses


class LatentCBFFilter(LatentFilter):
    """Change each action as little as possible while the barrier holds.

    Examples:
        >>> import gymnasium
        >>> from latent_envs.wrappers.vector import LatentCBFFilter
        >>> envs = LatentCBFFilter(gymnasium.make_vec("LatentTwoCar-v0", 3))
        >>> _ = envs.reset(seed=0)
        >>> envs.step(envs.action_space.sample())[4]["cost"]
        array([0., 0., 0.])
    """

    kind = fixed("barrier")


class LatentLyapunovFilter(LatentFilter):
    """Change each action as little as possible while V falls."""

    kind = fixed("lyapunov")
