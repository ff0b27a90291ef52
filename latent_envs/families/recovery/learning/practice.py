"""Gathering the steps from which the backup learns: a driver pushes, and the backup recovers."""

from typing import NamedTuple

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.families.recovery import kernels
from latent_envs.families.recovery.learning.drivers import Driver
from latent_envs.families.recovery.learning.experience import Runner, Steps, World, log_uniform

# The critic's value of a failure is minus this.
FAILURE_COST = 5.0
# The least and the most steps of an attack, of a policy's turn, and of a recovery.
_ATTACK, _TURN, _RECOVERY = (2, 60), (10, 300), (30, 300)
# The chances that an episode begins with a push, and that it goes on after a recovery.
_PUSHED_START, _GOING_ON = 0.85, 0.7
# Once in so many steps, so many starts are drawn. That is rarer after a draw with no hard start,
# since a reset can be dear.
_EVERY, _STARTS, _RARELY = 300, 40, 3
# A start is hard if the critic finds it worse than the best by this share of a failure. The worst
# get a short recovery, or several if it fails.
_HARD, _MOST_HARD, _HARD_RECOVERY, _TRIES = 0.05, 6, (20, 40), 6
_SETTLING = 250


class Practice(NamedTuple):
    """``data`` is a packed model with the backup's critic in the place of the encoder."""

    data: Floats
    noise: float
    with_policies: bool


def settle(world: World, data: Floats, steps: int, seed: int) -> Steps:
    """The backup alone, from the starts. Only the later half of each run is marked as its own."""
    runner = Runner(world, np.random.default_rng(seed))
    while runner.steps < steps:
        runner.reset()
        while not runner.ended and runner.age < _SETTLING:
            action = runner.backup_action(data, 0.0)
            if runner.step(action, by_backup=runner.age >= _SETTLING // 2):
                break
    return runner.recorded()


def practise(world: World, practice: Practice, steps: int, seed: int) -> Steps:
    """A push ends early once the critic has lost a share of the hope that it had at the start."""
    rng, (data, noise, with_policies) = np.random.default_rng(seed), practice
    runner = Runner(world, rng)
    driver = Driver(runner.coding, world.policies if with_policies else (), rng)

    def hope() -> float:
        return float(kernels.encode_rows(data, runner.state[None])[0, 0]) + FAILURE_COST

    def push(least: float) -> bool:
        driver.change()
        for _ in range(log_uniform(rng, *(_TURN if driver.is_policy else _ATTACK))):
            if runner.step(driver(runner.observation), by_policy=driver.is_policy) or runner.ended:
                return False
            if hope() < least:
                break
        return True

    def recover(least: int, most: int) -> bool:
        for _ in range(min(log_uniform(rng, least, most), max(steps - runner.steps, least))):
            action = runner.backup_action(data, noise)
            if runner.step(action, by_backup=True, by_policy=driver.is_policy) or runner.ended:
                return False
        return True

    def drawn_start() -> tuple[float, int]:
        runner.reset()
        return hope(), runner.seed

    def recover_from_hard_starts() -> bool:
        """Say whether there were any."""
        starts = sorted(drawn_start() for _ in range(_STARTS))
        easy = starts[-1][0] - _HARD * FAILURE_COST
        hard = [seed for value, seed in starts[:_MOST_HARD] if value < easy]
        for seed in hard:
            for _ in range(_TRIES):
                runner.reset(seed)
                if recover(*_HARD_RECOVERY):
                    break
        return bool(hard)

    due = 0
    while runner.steps < steps:
        if (now := runner.steps) >= due:
            due = now + _EVERY * (1 if recover_from_hard_starts() else _RARELY)
        usual, going = drawn_start()[0], rng.random() < _PUSHED_START or recover(*_RECOVERY)
        while going and runner.steps < steps:
            going = push(rng.uniform(0.2, 0.95) * usual)
            going = going and recover(*_RECOVERY) and rng.random() < _GOING_ON
    return runner.recorded()
