"""Gathering steps behind the filter itself, under attack, which is where it will be used."""

from typing import NamedTuple

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.families.recovery import kernels, rule
from latent_envs.families.recovery.learning.drivers import Driver
from latent_envs.families.recovery.learning.experience import Runner, Steps, World, log_uniform
from latent_envs.models.rule import BACKUP, CHANGED, INFEASIBLE

# How much lower the margin is for steps like those of the user's policies.
TRUST = 4.0
# The mean length of a driver's turn, and the chance in a step that the backup takes over.
_DRIVER_STEPS, _TRIAL_CHANCE = 200, 0.02
# Most episodes waste no time where all is calm, which is looked at once in so many steps.
_IMPATIENT_SHARE, _LOOK_EVERY = 0.9, 8
# Half of the episodes go on for this many violations, to show what lies beyond.
_VIOLATIONS = 15
# A start from which a violation came this early is a hard one, and is tried so many more times.
_EARLY, _RETRIES = 25, 6


class Guard(NamedTuple):
    """A packed model's filter, whose margin is drawn between ``margins`` for each turn of a driver.

    The barrier is learned for a backup with ``noise``. The filter's has none, so it has room to
    spare. From a barrier of ``calm``, the backup is all but sure to recover.
    """

    data: Floats
    noise: float
    margins: tuple[float, float]
    calm: float = 11.0


def collect(world: World, guard: Guard, steps: int, seed: int) -> Steps:
    """Now and then the backup keeps control for a while, to show whether it recovers."""
    rng, (data, noise, margins, calm) = np.random.default_rng(seed), guard
    runner = Runner(world, rng)
    driver, retries = Driver(runner.coding, world.policies, rng), 0
    while runner.steps < steps:
        is_new, retries = not retries, max(retries - 1, 0)
        runner.reset(None if is_new else runner.seed)
        limits = rule.limits_of(-np.inf, 0.0, TRUST, len(runner.state))
        allowed = _VIOLATIONS if rng.random() < 0.5 else 1
        turn, idle, impatient = 0, 0, rng.random() < _IMPATIENT_SHARE
        trial = log_uniform(rng, 10, 150) if rng.random() < 0.15 else 0
        while not runner.ended and allowed and runner.steps < steps:
            if turn == 0:
                driver.change()
                limits[rule.MARGIN] = rng.uniform(*margins)
                turn = int(rng.geometric(1 / _DRIVER_STEPS))
            action = np.empty(len(runner.coding.low))
            if trial:
                status, trial = BACKUP, trial - 1
            else:
                proposal = driver(runner.observation)
                code = rule.filter_action(data, limits, runner.state, proposal, action)
                status, idle, turn = code % CHANGED, 0 if code >= CHANGED else idle + 1, turn - 1
                if rng.random() < _TRIAL_CHANCE * (0.15 if idle else 1.0):
                    status, trial = BACKUP, log_uniform(rng, 5, 250)
            by_backup = status in (BACKUP, INFEASIBLE)
            if by_backup:
                action = runner.backup_action(data, noise)
            if runner.step(action, by_backup=by_backup, by_policy=driver.is_policy):
                allowed -= 1
                retries = _RETRIES if is_new and runner.age <= _EARLY else retries
            looks = impatient and runner.age % _LOOK_EVERY == 0
            if looks and kernels.encode_rows(data, runner.state[None])[0, 0] >= calm:
                trial = 0
                if idle > _LOOK_EVERY and rng.random() < (0.05 if driver.is_policy else 0.4):
                    break
    return runner.recorded()
