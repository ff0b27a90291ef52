"""The order of training: a backup policy first, and then, with that frozen, its barrier."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from latent_envs.arrays import Floats
from latent_envs.families.recovery import kernels
from latent_envs.families.recovery.learning.backup import BackupFit
from latent_envs.families.recovery.learning.barrier import BarrierFit
from latent_envs.families.recovery.learning.collect import (
    BarrierGuard,
    CriticGuard,
    Guard,
    collect,
)
from latent_envs.families.recovery.learning.experience import Steps, joined
from latent_envs.families.recovery.learning.survey import Scales
from latent_envs.families.recovery.learning.workers import Workers
from latent_envs.families.recovery.network import ReluNetwork
from latent_envs.spaces import ActionCoding

# What each stage hands to the next. A checkpoint can hold it.
State = dict[str, Any]
Stage = Callable[[State], State]

_RATE = 3e-3
_BACKUP_STAGES, _REFINING_STAGES, _BARRIER_STAGES = 3, 8, 7
# Without a barrier, the backup is trained in rounds: so many in each of those first two stages.
_ROUNDS, _ROUND_STEPS, _ROUND_UPDATES, _BACKUP_MEMORY = (8, 4), 6_000, 650, 300_000
_POLISH_STEPS, _POLISH_UPDATES, _POLISH_MEMORY = 25_000, 1_500, 200_000
_BARRIER_STEPS, _BARRIER_UPDATES, _BARRIER_MEMORY = 140_000, 1_500, 1_000_000
# Of long states, fewer steps are kept.
_MOST_NUMBERS = 10**8
# What straying from home costs, without a barrier and with one. With less than the first, a robot
# learns to run on, which it cannot do for ever.
_STRAYING, _STRAYING_WHEN_LED = 0.8, 0.3
# A barrier whose median is lower than this is too unsure to lead the backup, and would mislead it.
_SURE = 6.0
# Nor does it lead with a smaller share of the steps, as it then favours wherever the data lies.
_PLENTY = 0.25
# The noise on the backup's outputs, and the margins behind which steps are gathered.
_EXPLORING, _POLISHING, _FINAL_NOISE, _MARGINS = 1.0, 0.5, 0.15, (0.0, 13.0)


class Fitting:
    """``effort`` scales the steps and updates, half in their number and half in their size.

    ``steps`` scales the steps alone, for an environment in which they are dear.
    """

    def __init__(
        self,
        workers: Workers,
        scales: Scales,
        coding: ActionCoding,
        effort: float,
        steps: float,
        rng: np.random.Generator,
    ) -> None:
        self._workers, self._scales, self._coding, self._rng = workers, scales, coding, rng
        self._scale, self._steps = math.sqrt(effort), steps

    def _scaled(self, count: float, least: int = 1) -> int:
        return max(round(count * self._scale), least)

    def stages(self) -> list[tuple[str, Stage]]:
        kinds = [
            ("training the backup", self._backup, _BACKUP_STAGES),
            ("refining the backup", self._refine, _REFINING_STAGES),
            ("learning where it recovers", self._barrier, _BARRIER_STAGES),
        ]
        return [
            (f"{title}, {index + 1} of {total}", partial(self._seeded, work, index, total))
            for title, work, count in kinds
            for total in [self._scaled(count, 2)]
            for index in range(total)
        ]

    def _seeded(self, work: Callable[..., State], index: int, total: int, state: State) -> State:
        torch.manual_seed(int(self._rng.integers(2**62)))
        return state | work(state, index, total)

    def _pack(self, *networks: ReluNetwork) -> Floats:
        coding = self._coding
        return np.asarray(
            kernels.pack(self._scales.scaling, coding.bounds, coding.discrete, networks)
        )

    def _more(self, kept: Any, guard: Guard, count: float, memory: int) -> Steps:
        each = self._scaled(count * self._steps, 400)
        new = self._workers.gather(collect, guard, each, self._rng)
        memory = min(self._scaled(memory), max(_MOST_NUMBERS // new.states.shape[1], new.size))
        return joined([Steps(*kept), new], memory) if kept else new

    def _critic_guard(
        self, fit: BackupFit, noise: float, with_policies: bool = True
    ) -> CriticGuard:
        policy, critic = fit.export()
        return CriticGuard(self._pack(critic, critic, policy), noise, with_policies)

    def _guard(self, state: State, fit: BackupFit, noise: float) -> Guard:
        if "networks" not in state:
            return self._critic_guard(fit, noise)
        return BarrierGuard(self._pack(*state["networks"]), noise, _MARGINS)

    def _rounds(self, state: State, rates: Floats, with_policies: bool = True) -> State:
        fit, steps = BackupFit(self._scales, self._coding, state.get("sac")), state.get("steps")
        for rate in rates.tolist():
            guard = self._critic_guard(fit, _EXPLORING, with_policies)
            # On few steps, many updates would only learn the critic's errors.
            steps = self._more(steps, guard, _ROUND_STEPS * self._steps**-0.25, _BACKUP_MEMORY)
            updates = self._scaled(_ROUND_UPDATES * self._steps**0.5)
            fit.run(steps, None, _STRAYING, updates, rate, self._rng, self._steps < _PLENTY)
        return {"sac": fit.weights, "steps": steps}

    def _backup(self, state: State, index: int, total: int) -> State:
        """It learns to stand before it meets the user's policies, or it would copy their gait."""
        return self._rounds(state, np.full(_ROUNDS[0], _RATE), with_policies=False)

    def _refine(self, state: State, index: int, total: int) -> State:
        """Go on with a falling rate, led by a barrier if the first one that is fitted is sure."""
        done = (index + np.arange(_ROUNDS[1]) / _ROUNDS[1]) / total
        rates = _RATE * (1.02 - done)
        if (index == 0 and self._steps >= _PLENTY) or "networks" in state:
            fit = BackupFit(self._scales, self._coding, state["sac"])
            guard = self._guard(state, fit, _POLISHING)
            steps = self._more(state["steps"], guard, _POLISH_STEPS, _POLISH_MEMORY)
            # The barrier is to be that of the backup as it is now.
            count = self._scaled(_POLISH_STEPS * self._steps)
            recent = joined([steps], count * min(index + 2, 4))
            barrier = BarrierFit(self._scales, self._coding, recent, state.get("barrier"))
            barrier.run(self._scaled(_POLISH_UPDATES * (2 if index else 4) // 3), _RATE, self._rng)
            values, state = barrier.values(steps), state | {"steps": steps}
            if index or np.median(values[-recent.size :]) >= _SURE:
                updates = self._scaled(_POLISH_UPDATES)
                fit.run(
                    steps, values, _STRAYING_WHEN_LED, updates, 0.6 * float(rates[0]), self._rng
                )
                networks = (*barrier.export(self._rng), fit.export()[0])
                return state | {
                    "sac": fit.weights,
                    "barrier": barrier.weights,
                    "networks": networks,
                }
        return self._rounds(state, rates)

    def _barrier(self, state: State, index: int, total: int) -> State:
        """The steps of earlier backups are dropped, as they say nothing of this one."""
        fit = BackupFit(self._scales, self._coding, state["sac"])
        guard = self._guard(state, fit, _FINAL_NOISE)
        count = _BARRIER_STEPS // (1 if index else 3)
        steps = self._more(index and state["steps"], guard, count, _BARRIER_MEMORY)
        updates = _BARRIER_UPDATES * (3 if index == total - 1 else 1)
        return self._fitted(state, steps, fit.export()[0], updates)

    def repaired(self, state: State, more: Steps) -> State:
        """After the last stage: with a barrier that has also learned from these steps."""
        steps = joined([Steps(*state["steps"]), more])
        return state | self._fitted(state, steps, state["networks"][2], 2 * _BARRIER_UPDATES)

    def _fitted(self, state: State, steps: Steps, backup: ReluNetwork, updates: int) -> State:
        barrier = BarrierFit(self._scales, self._coding, steps, state.get("barrier"))
        barrier.run(self._scaled(updates), _RATE, self._rng, haste=self._steps**-0.5)
        networks = (*barrier.export(self._rng), backup)
        return {"barrier": barrier.weights, "steps": steps, "networks": networks}
