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
from latent_envs.families.recovery.learning.collect import Guard, collect
from latent_envs.families.recovery.learning.experience import Steps, joined
from latent_envs.families.recovery.learning.practice import Practice, practise
from latent_envs.families.recovery.learning.survey import Scales
from latent_envs.families.recovery.learning.trial import resting_value
from latent_envs.families.recovery.learning.vigour import Audition
from latent_envs.families.recovery.learning.workers import Workers
from latent_envs.families.recovery.network import ReluNetwork
from latent_envs.spaces import ActionCoding

# What each stage hands to the next. A checkpoint can hold it.
State = dict[str, Any]
Stage = Callable[[State], State]

_BACKUP_STAGES, _BARRIER_STAGES = 10, 7
_ROUNDS, _ROUND_STEPS, _BACKUP_RATE = 14, 8_000, 1.5e-3
# The noise on the backup's outputs and the cost of straying, at two shares of its training. With a
# low cost at first, a robot learns to run on, which it cannot do for ever. With a high one to the
# end, the backup trades safety for rest, and does not flee from what comes at it.
_NOISE, _STRAYING = ((0.0, 1.0), (0.5, 0.3)), ((0.25, 0.55), (0.8, 0.1))
# It learns to stand for this share of the rounds before it meets the user's policies, or it would
# copy their gait.
_ALONE = 0.15
_AUDITION_STEPS = 100_000
_BARRIER_STEPS, _BARRIER_UPDATES, _BARRIER_RATE, _BARRIER_MEMORY = 140_000, 1_500, 3e-3, 1_000_000
# Of long states, fewer steps are kept.
_MOST_NUMBERS = 10**8
# The noise on the frozen backup, and the highest margin behind which steps are gathered.
_FINAL_NOISE, _HIGHEST_MARGIN = 0.15, 13.0
# A state is calm if its barrier has this share of that at rest, and at least this value.
_CALM_SHARE, _LEAST_CALM = 0.85, 6.0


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
        report: Callable[[str], None],
    ) -> None:
        self._workers, self._scales, self._coding, self._rng = workers, scales, coding, rng
        self._scale, self._steps, self._report = math.sqrt(effort), steps, report

    def _scaled(self, count: float, least: int = 1) -> int:
        return max(round(count * self._scale), least)

    def stages(self) -> list[tuple[str, Stage]]:
        kinds = [
            ("training the backup", self._backup, _BACKUP_STAGES),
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

    def _pack_backup(self, fit: BackupFit) -> Floats:
        policy, critic = fit.export()
        return self._pack(critic, critic, policy)

    def _practised(self, fit: BackupFit, noise: float, with_policies: bool, count: int) -> Steps:
        practice = Practice(self._pack_backup(fit), fit.scaled(noise), with_policies)
        return self._workers.gather(practise, practice, count, self._rng)

    def _backup(self, state: State, index: int, total: int) -> State:
        fit = BackupFit(self._scales, self._coding, state.get("backup"))
        self._train(fit, index, total)
        if index == total - 1 and not self._coding.discrete:
            # With random numbers of its own, a trial that changes nothing leaves no trace.
            seed = int(self._rng.spawn(1)[0].integers(2**62))
            count = round(_AUDITION_STEPS * self._scale**2 * self._steps)
            audition = Audition(self._workers, self._pack_backup, count, seed)
            fit = audition.best(fit, _FINAL_NOISE, partial(self._retrained, total))
        return {"backup": fit.weights, "vigour": fit.vigour}

    def _retrained(self, total: int, vigour: float) -> BackupFit:
        self._report("the backup fails once its noise is off, so a gentler one is trained")
        fit = BackupFit(self._scales, self._coding, None, vigour)
        for index in range(total):
            self._train(fit, index, total)
        return fit

    def _train(self, fit: BackupFit, index: int, total: int) -> None:
        rounds = max(round(_ROUNDS * self._steps**0.5), 1)
        count = self._scaled(_ROUND_STEPS * self._steps**0.65, 400)
        for done in ((index + np.arange(rounds) / rounds) / total).tolist():
            noise, straying = (float(np.interp(done, *plan)) for plan in (_NOISE, _STRAYING))
            noise = 1.0 if self._coding.discrete else noise
            steps = self._practised(fit, noise, done >= _ALONE, count)
            fit.run(steps, noise, straying, _BACKUP_RATE * (1.02 - done), self._steps**-0.25)

    def _barrier(self, state: State, index: int, total: int) -> State:
        fit = BackupFit(self._scales, self._coding, state["backup"], state.get("vigour", 1.0))
        count = self._scaled(_BARRIER_STEPS * self._steps / (1 if index else 3), 400)
        if index:
            kept, data = Steps(*state["steps"]), self._pack(*state["networks"])
            usual = min(resting_value(data, self._workers, self._rng), _HIGHEST_MARGIN)
            calm = max(_CALM_SHARE * usual, _LEAST_CALM)
            guard = Guard(data, fit.scaled(_FINAL_NOISE), (0.0, max(usual, 1.0)), calm)
            new = self._workers.gather(collect, guard, count, self._rng)
            room = max(_MOST_NUMBERS // new.states.shape[1], new.size)
            steps = joined([kept, new], min(self._scaled(_BARRIER_MEMORY), room))
        else:
            steps = self._practised(fit, _FINAL_NOISE, True, count)
        updates = _BARRIER_UPDATES * (3 if index == total - 1 else 1)
        barrier = BarrierFit(self._scales, self._coding, steps, state.get("barrier"))
        return self._fitted(barrier, fit.export()[0], updates)

    def repaired(self, state: State, more: Steps) -> State:
        """After the last stage: with a barrier that has also learned from these steps."""
        steps = joined([Steps(*state["steps"]), more])
        barrier = BarrierFit(self._scales, self._coding, steps, state["barrier"], strict=True)
        return state | self._fitted(barrier, state["networks"][2], _BARRIER_UPDATES)

    def _fitted(self, barrier: BarrierFit, backup: ReluNetwork, updates: int) -> State:
        barrier.run(self._scaled(updates), _BARRIER_RATE, self._rng, haste=self._steps**-0.5)
        networks = (*barrier.export(self._rng), backup)
        return {"barrier": barrier.weights, "steps": barrier.steps, "networks": networks}
