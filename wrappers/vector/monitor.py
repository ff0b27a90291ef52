"""The run-time check of a certificate, for a batch of environments."""

import copy
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import iterate

from latent_envs.arrays import Array, Bools, Floats, require_choice
from latent_envs.control.watch import Watch
from latent_envs.envs import LatentEnv
from latent_envs.envs.vector_info import Info, VectorStep, as_actions, copy_rows, put, put_final
from latent_envs.models import ModelLike
from latent_envs.wrappers.monitor import EXITS, UNCOVERED, report_exit, watched_certificate
from latent_envs.wrappers.order import is_filter
from latent_envs.wrappers.vector.base import LatentVectorWrapper, Rows
from latent_envs.wrappers.vector.binding import Stack

_KEYS = ("certified", "certificate_value", "conjugacy_error", "episode_uncertified")


class CertifiedSetMonitor(LatentVectorWrapper):
    """Check that each state is in the certified set, and that each model error is within γ.

    ``on_exit="terminate"`` ends the sub-environments concerned and no others. Unless autoreset is
    disabled it resets them too, so the layers under it must accept a ``reset_mask``.
    """

    role = "monitor"

    def __init__(
        self,
        env: Any,
        model: ModelLike | None = None,
        *,
        kind: str | None = None,
        on_exit: str = "info",
        state_from: str | None = None,
        allow_mismatch: bool = False,
    ) -> None:
        require_choice(on_exit, EXITS, "on_exit")
        self.on_exit, self._kind = on_exit, kind
        super().__init__(env, model, state_from, allow_mismatch)
        self._watch = Watch(self.model, self.certificate)
        self._uncertified = np.zeros(self.num_envs, dtype=np.int64)
        self._certified = np.ones(self.num_envs, dtype=bool)
        # The episodes that this wrapper has ended, and that the environment believes to go on.
        self._stopped = np.zeros(self.num_envs, dtype=bool)
        self._exit: str | None = None

    def _inspect(self, stacks: list[Stack]) -> None:
        core, inner = stacks[0]
        self._reads_cost = isinstance(core, LatentEnv) and self.model.system is not None
        self.certificate = watched_certificate(self.model, inner, self._kind)
        self._over_filter = any(map(is_filter, inner))

    def _on_reset(self, observations: Any, info: Info, fresh: Bools) -> Any:
        self._begin(info, fresh)
        self._report()
        return observations

    def _begin(self, info: Info, fresh: Bools) -> None:
        states = self._current_states()
        certified, (values, errors) = ~fresh, np.zeros((2, len(fresh)))
        certified[fresh], values[fresh] = self._watch.check_start(states[fresh])
        self._uncertified[fresh], self._certified[fresh], self._stopped[fresh] = 0, True, False
        for key, column in zip(_KEYS, (certified, values, errors, self._uncertified), strict=True):
            put(info, key, column, fresh)
        self._note(fresh, certified, states, errors)

    def step(self, actions: Any) -> VectorStep:
        states = self._ready_states()
        proposals = as_actions(actions, self._action_shape)
        stopped = self._stopped.copy()
        any_stopped = np.count_nonzero(stopped)
        if any_stopped:
            # No row can sit a step out. These take theirs from a new start, and it is discarded.
            self._reset_rows(stopped, None, {"reset_mask": stopped})
        result, rows, reached = self._advance(actions)
        observations, rewards, terminated, truncated, info = result
        rows = Rows(rows.stepped & ~stopped, rows.fresh, rows.final)
        lost = self._check(info, rows, states, proposals, reached)
        if np.count_nonzero(rows.fresh):
            self._begin(info, rows.fresh)
        if any_stopped:
            observations, info = self._restart(info, stopped)
            rewards = np.where(stopped, 0.0, rewards)
            terminated, truncated = terminated & ~stopped, truncated & ~stopped
        if self.on_exit == "terminate" and lost.any():
            early, terminated = lost & ~(terminated | truncated), terminated | lost
            if self._mode is not AutoresetMode.SAME_STEP:
                self._ended, self._stopped = self._ended | early, early
            elif early.any():
                observations, info = self._finish(observations, info, early)
        self._report()
        return observations, rewards, terminated, truncated, info

    def _check(
        self, info: Info, rows: Rows, states: Floats, proposals: Array, reached: Floats
    ) -> Bools:
        """Fill ``info`` for the rows that stepped, and return those that were not certified."""
        if not np.count_nonzero(rows.stepped):
            return rows.stepped
        applied = rows.read(info, "applied_action") if self._over_filter else proposals
        certified, values, errors = self._watch.check_batch(states, applied, reached)
        if self._over_filter:
            statuses = rows.read(info, "filter_status")
            for status in UNCOVERED:
                certified &= statuses != status
        if self._reads_cost:
            certified &= ~(rows.read(info, "cost") > 0.0)
        lost = rows.stepped & ~certified
        self._uncertified += lost
        for key, column in zip(_KEYS, (certified, values, errors, self._uncertified), strict=True):
            rows.write(info, key, column)
        self._note(rows.stepped, certified, reached, errors)
        return lost

    def _finish(self, observations: Any, info: Info, rows: Bools) -> tuple[Any, Info]:
        """Do for these rows what same-step autoreset would have done."""
        finals = list(iterate(self.observation_space, copy.deepcopy(observations)))
        last = {
            key: value for key, value in info.items() if not key.lstrip("_").startswith("final_")
        }
        observations, info = self._restart(info, rows)
        put_final(info, finals, last, rows)
        return observations, info

    def _restart(self, info: Info, rows: Bools) -> tuple[Any, Info]:
        """Reset these rows, and replace what ``info`` says about them."""
        observations, starts = self._reset_rows(rows, None, {"reset_mask": rows})
        self._begin(starts, rows)
        merged: Info = {}
        copy_rows(info, merged, ~rows)
        copy_rows(starts, merged, rows)
        return observations, merged

    def _note(self, rows: Bools, certified: Bools, states: Floats, errors: Floats) -> None:
        """Remember an exit. It is reported last, so that an error leaves nothing half done."""
        if self.on_exit not in ("warn", "raise"):
            return
        (exits,) = (rows & ~certified & (self._certified | (self.on_exit == "raise"))).nonzero()
        self._certified[rows] = certified[rows]
        if len(exits) and self._exit is None:
            others = f" and {len(exits) - 1} more" if len(exits) > 1 else ""
            reason = self._watch.explain(states[exits[0]], errors[exits[0]])
            self._exit = f"{reason} (sub-environment {exits[0]}{others})"

    def _report(self) -> None:
        reason, self._exit = self._exit, None
        if reason is not None:
            report_exit(self.on_exit, reason)
