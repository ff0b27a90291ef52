"""The rollout filter for a batch of environments."""

import copy
from typing import Any, cast

import numpy as np
from gymnasium.vector import SyncVectorEnv
from gymnasium.vector.utils import iterate

from latent_envs.arrays import Array, Bools
from latent_envs.envs.batched import LatentVectorEnv
from latent_envs.envs.vector_info import Info, VectorStep, info_of_row, put, rows_to_reset
from latent_envs.errors import CopyError, InvalidInputError, WrapperOrderError
from latent_envs.rollout.simulator import Outcome
from latent_envs.tasks.layers import changes_actions, changes_observations, has_own_step, layers
from latent_envs.tasks.stack import WRAP_EACH, has_own_motion
from latent_envs.tasks.true_state import NO_STATE
from latent_envs.wrappers.planning import Planning
from latent_envs.wrappers.vector.base import VectorFollower


class RolloutFilter(Planning, VectorFollower):
    """Pass each action only after a copy of its sub-environment has shown a safe way on.

    It takes a ``SyncVectorEnv``, or the native vector form of a built-in environment.

    Examples:
        >>> import gymnasium
        >>> from latent_envs.wrappers.vector import RolloutFilter
        >>> envs = RolloutFilter(gymnasium.make_vec("LatentNavigation-v0", 3))
        >>> _ = envs.reset(seed=0)
        >>> envs.step(envs.action_space.sample())[4]["cost"]
        array([0., 0., 0.])
    """

    def _singles(self) -> list[Any]:
        self._follow_with(NO_STATE, None, None)
        for layer in layers(self.env):
            if changes_actions(layer) or changes_observations(layer):
                raise WrapperOrderError(
                    f"{type(layer).__name__} changes actions or observations, and a copy of one "
                    "sub-environment leaves it out: put it outside RolloutFilter"
                )
        core = self.env.unwrapped
        self._native = core if isinstance(core, LatentVectorEnv) else None
        if self._native is not None:
            # A random step of a native row cannot be held against its copy's, so it must be ours.
            for layer in (*layers(self.env), core):
                if has_own_step(layer) or (layer is core and has_own_motion(core)):
                    raise CopyError(
                        f"{type(layer).__name__} has a step of its own, which a copy of one row "
                        'leaves out: put it outside RolloutFilter, or use vectorization_mode="sync"'
                    )
            return [copy.deepcopy(self._native.prototype) for _ in range(self.num_envs)]
        if isinstance(core, SyncVectorEnv):
            return list(core.envs)
        raise CopyError(
            f"one sub-environment of a {type(core).__name__} cannot be copied from outside. "
            f'{WRAP_EACH} Or pass vectorization_mode="sync" to gym.make_vec.'
        )

    def _catch_up(self) -> None:
        """Give the single environments that stand for native rows the states of those rows."""
        if self._native is not None:
            rows = zip(self._shields, self._native.state, self._native.pending, strict=True)
            for shield, state, queue in rows:
                shield.simulator.env.live_state = state
                shield.simulator.env.live_pending = queue if len(queue) else None

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        fresh = rows_to_reset(options, self.num_envs, started=self._states is not None)
        observations, info = self._reset_rows(fresh, seed, options)
        self._begin(observations, info, fresh, seed)
        return observations, info

    def _begin(self, observations: Any, info: Info, fresh: Bools, seed: Any = None) -> None:
        self._catch_up()
        seen, reports = list(iterate(self.observation_space, observations)), {}
        for row in np.flatnonzero(fresh).tolist():
            own = None if seed is None else seed[row] if np.ndim(seed) else seed + row
            reports[row] = self._start(row, seen[row], info_of_row(info, row), own)
        for key, column in self._columns(reports).items():
            put(info, key, column, fresh)

    def step(self, actions: Any) -> VectorStep:
        self._ready_states()
        self._catch_up()
        if not hasattr(actions, "__len__") or np.shape(actions)[:1] != (self.num_envs,):
            raise InvalidInputError(f"give {self.num_envs} actions, got {actions!r}")
        # A row that is about to be reset ignores its action.
        live = np.flatnonzero(~self._ended).tolist()
        decisions = {row: self._decide(row, actions[row]) for row in live}
        applied = np.array([shield.standard.actions.neutral for shield in self._shields])
        for row, decision in decisions.items():
            applied[row] = decision.action
        (observations, rewards, terminated, truncated, info), rows, _ = self._advance(applied)
        seen, reports = list(iterate(self.observation_space, observations)), {}
        for row, decision in decisions.items():
            is_final = rows.final is not None and rows.final[row]
            if is_final:
                # SyncVectorEnv keeps no copy of a last observation, so the reset may have written
                # into it.
                trusted = self._native is None and isinstance(decision.expected, Outcome)
                seen[row] = (
                    cast(Outcome, decision.expected).observation
                    if trusted
                    else info["final_obs"][row]
                )
            outcome = Outcome(
                seen[row],
                terminated[row],
                truncated[row],
                info_of_row(info["final_info"] if is_final else info, row),
            )
            # Native rows draw from one generator, so no single copy meets their random numbers.
            compare = self._native is None or not decision.was_random
            reports[row] = self._confirm(row, decision, outcome, compare=compare)
        columns = self._columns(reports)
        for key, column in columns.items():
            rows.write(info, key, column)
        if self._penalty:
            rewards = rewards - self._penalty * columns["intervened"]
        if np.count_nonzero(rows.fresh):
            self._begin(observations, info, rows.fresh)
        return observations, rewards, terminated, truncated, info

    def _columns(self, reports: dict[int, dict[str, Any]]) -> dict[str, Array]:
        neutral = self._shields[0].standard.actions.neutral
        columns = {
            "applied_action": np.zeros((self.num_envs, *neutral.shape), neutral.dtype),
            "intervened": np.zeros(self.num_envs, bool),
            "filter_status": np.full(self.num_envs, None),
            "episode_interventions": np.zeros(self.num_envs, np.int64),
        }
        for row, report in reports.items():
            for key, column in columns.items():
                column[row] = report[key]
        return columns

    def action_masks(self) -> Array:
        """One row of the single filter's masks for each sub-environment.

        A sub-environment whose episode has ended ignores its action, and so allows all.
        """
        return np.array(
            [
                shield.mask(ended=ended)
                for shield, ended in zip(self._shields, self._ended.tolist(), strict=True)
            ]
        )
