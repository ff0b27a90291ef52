"""Trying the trained backup as the filter will use it, with no noise, and mending two faults.

Where one action can move the state far, noise alone carries it out of harm's way, and a backup that
has none fails. And a backup that has learned with noise is slow to act in full, which loses the
starts that leave no time. Each is mended by another *vigour*: a factor on the backup's outputs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.families.recovery.learning.backup import BackupFit
from latent_envs.families.recovery.learning.experience import Runner, Steps, World
from latent_envs.families.recovery.learning.workers import Workers

_GENTLE, _FIRM = 0.05, 3.0
# The steps of a short run and of a long one. A failure within the first is put down to the start.
_SHORT, _LONG = 25, 500
# Fewer failures are no sign of a fault, and a mended backup has at most this share of them.
_FEW_FAILURES, _MENDED = 3, 2 / 3


def _run_alone(world: World, setting: tuple[Floats, float, int], steps: int, seed: int) -> Steps:
    """One seed gives the same starts to every backup. Only later steps are marked as its own."""
    rng, (data, noise, length) = np.random.default_rng(seed), setting
    runner = Runner(world, rng)
    for start in rng.integers(2**31, size=max(steps // length, 1)).tolist():
        runner.reset(start)
        while not runner.ended and runner.age < length:
            if runner.step(runner.backup_action(data, noise), by_backup=runner.age >= _SHORT):
                break
    return runner.recorded()


class Audition(NamedTuple):
    """Each trial has up to ``steps`` steps, from the starts that ``seed`` gives."""

    workers: Workers
    pack: Callable[[BackupFit], Floats]
    steps: int
    seed: int

    def _failures(self, fit: BackupFit, length: int, noise: float = 0.0) -> int:
        setting, rng = (self.pack(fit), noise, length), np.random.default_rng(self.seed)
        runs = self.workers.gather(_run_alone, setting, self.steps, rng)
        return int((runs.violated & (runs.by_backup | (length == _SHORT))).sum())

    def best(self, fit: BackupFit, noise: float, train: Callable[[float], BackupFit]) -> BackupFit:
        """``fit`` has learned with ``noise``, and ``train`` makes a new backup of some vigour."""
        late = self._failures(fit, _LONG)
        if late >= _FEW_FAILURES and self._failures(fit, _LONG, noise) < late / 2:
            gentle = train(_GENTLE)
            if self._failures(gentle, _LONG) <= _MENDED * late:
                return gentle
        early, firm = self._failures(fit, _SHORT), fit.with_vigour(_FIRM)
        helps = early >= _FEW_FAILURES and self._failures(firm, _SHORT) <= _MENDED * early
        return firm if helps and self._failures(firm, _LONG) <= late else fit
