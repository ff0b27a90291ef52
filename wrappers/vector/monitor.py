"""The run-time check of a certificate, for a batch of environments."""

import copy
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import iterate

from latent_envs.arrays import Array, Bools, Floats
from latent_envs.envs.vector_info import Info, VectorStep, as_actions, copy_rows, put, put_final
from latent_envs.models.plan_certificate import ROLLOUT
from latent_envs.models.rule import UNCOVERED
from latent_envs.wrappers.roles import Monitoring
from latent_envs.wrappers.vector.base import Rows, VectorFollower

_KEYS = ("certified", "certificate_value", "conjugacy_error", "episode_uncertified")


def _final_rows(observations: Array, info: Info, rows: Rows) -> Array:
    """The flat observations at which the steps ended."""
    seen = np.array(observations)
    if rows.final is not None:
        seen[rows.final] = np.stack(info["final_obs"][rows.final])
    return seen.reshape(len(seen), -1)


class CertifiedSetMonitor(Monitoring, VectorFollower):
    """Check that each state is in the certified set, and that each model error is within γ.

    ``on_exit="terminate"`` ends the sub-environments concerned and no others. Unless autoreset is
    disabled it resets them too, so the layers under it must accept a ``reset_mask``.
    """

    def _prepare(self) -> None:
        self._uncertified = np.zeros(self.num_envs, dtype=np.int64)
        self._certified = np.ones(self.num_envs, dtype=bool)
        # The episodes that this wrapper has ended, and that the environment believes to go on.
        self._stopped = np.zeros(self.num_envs, dtype=bool)
        self._exit: str | None = None

    def _on_reset(self, observations: Any, info: Info, fresh: Bools) -> Any:
        if self._reader is not None:
            self._reader.require_shown()
        self._begin(info, fresh)
        self._report()
        return observations

    def _begin(self, info: Info, fresh: Bools) -> None:
        states = self._current_states()
        certified, (values, errors) = ~fresh, np.zeros((2, len(fresh)))
        certified[fresh], values[fresh] = self._check.check_start(states[fresh])
        if "filter_status" in info:
            for status in UNCOVERED:
                certified &= ~fresh | (info["filter_status"] != status)
        self._uncertified[fresh], self._certified[fresh], self._stopped[fresh] = 0, True, False
        for key, column in zip(_KEYS, (certified, values, errors, self._uncertified), strict=True):
            put(info, key, column, fresh)
        self._note(fresh, certified, states, errors)

    def step(self, actions: Any) -> VectorStep:
        states = self._ready_states()
        # A rollout filter takes actions of any kind, and checks them itself.
        proposals = actions if self.kind == ROLLOUT else as_actions(actions, self._action_shape)
        if not self._over_filter:
            self._coding.vectors(actions, "the actions", single=False)
        stopped = self._stopped.copy()
        any_stopped = np.count_nonzero(stopped)
        if any_stopped:
            # No row can sit a step out. These take theirs from a new start, and it is discarded.
            self._reset_rows(stopped, None, {"reset_mask": stopped})
        result, rows, reached = self._advance(actions)
        observations, rewards, terminated, truncated, info = result
        rows = Rows(rows.stepped & ~stopped, rows.fresh, rows.final)
        lost = self._judge(result, rows, states, proposals, reached)
        if np.count_nonzero(rows.fresh):
            self._begin(info, rows.fresh)
        if any_stopped:
            observations, info = self._restart(info, stopped)
            rewards = np.where(stopped, 0.0, rewards)
            terminated, truncated = terminated & ~stopped, truncated & ~stopped
        if self._on_exit == "terminate" and lost.any():
            early, terminated = lost & ~(terminated | truncated), terminated | lost
            if self._mode is not AutoresetMode.SAME_STEP:
                self._ended, self._stopped = self._ended | early, early
            elif early.any():
                observations, info = self._finish(observations, info, early)
        self._report()
        return observations, rewards, terminated, truncated, info

    def _judge(
        self, step: VectorStep, rows: Rows, states: Floats, proposals: Array, reached: Floats
    ) -> Bools:
        """Fill ``info`` for the rows that stepped, and return those that were not certified."""
        if not np.count_nonzero(rows.stepped):
            return rows.stepped
        seen, _, terminated, _, info = step
        applied = rows.read(info, "applied_action") if self._over_filter else proposals
        certified, values, errors = self._check.check_batch(states, applied, reached)
        if self._over_filter:
            statuses = rows.read(info, "filter_status")
            for status in UNCOVERED:
                certified &= statuses != status
        if self._reads_cost:
            certified &= ~(rows.read(info, "cost") > 0.0)
        if self._shown is not None:
            held = info if rows.final is None else info["final_info"]
            seen = _final_rows(seen, info, rows) if self._shown.on_observation else reached
            certified &= ~self._shown.violated_rows(
                seen, terminated, lambda key: rows.read(info, key) if key in held else None
            )
        lost = rows.stepped & ~certified
        if np.count_nonzero(lost):
            self._uncertified += lost
            self._follow_filters()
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
        if self._on_exit not in ("warn", "raise"):
            return
        (exits,) = (rows & ~certified & (self._certified | (self._on_exit == "raise"))).nonzero()
        self._certified[rows] = certified[rows]
        if len(exits) and self._exit is None:
            others = f" and {len(exits) - 1} more" if len(exits) > 1 else ""
            reason = self._check.explain(states[exits[0]], errors[exits[0]])
            self._exit = f"{reason} (sub-environment {exits[0]}{others})"

    def _report(self) -> None:
        reason, self._exit = self._exit, None
        if reason is not None:
            self._report_exit(reason)
