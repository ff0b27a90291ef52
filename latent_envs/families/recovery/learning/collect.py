"""Gathering steps behind the filter itself, under attack, which is where it will be used."""

import copy
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.compiled import compiled
from latent_envs.families.recovery import kernels, rule
from latent_envs.families.recovery.learning.drivers import Driver
from latent_envs.families.recovery.learning.experience import Runner, Steps, World, log_uniform
from latent_envs.models.rule import BACKUP, CHANGED, INFEASIBLE, PASSED

# SAC's value of a failure.
FAILURE_COST = 10.0
# How much lower the margin is for steps like those of the user's policies.
TRUST = 4.0
# The mean length of a driver's turn, and the chance in a step that the backup takes over.
_DRIVER_STEPS, _TRIAL_CHANCE = 200, 0.02
# Most episodes waste no time where all is calm, which is looked at once in so many steps.
_IMPATIENT_SHARE, _LOOK_EVERY = 0.9, 8
_CALM_VALUE, _CALM_ODDS = 0.93, 11.0
# A start from which a violation came this early is a hard one, and is tried so many more times.
_EARLY, _RETRIES = 25, 6


class Guard(Protocol):
    """A filter for training, whose strictness is drawn anew for each turn of a driver."""

    # The packed model with the backup, and for how many violations an episode may go on.
    data: Floats
    violations: int
    with_policies: bool

    def begin(self, state: Floats, rng: np.random.Generator) -> float:
        """Begin an episode, and return the size of the noise on the backup's outputs."""

    def change(self, rng: np.random.Generator) -> None: ...

    def is_calm(self, state: Floats) -> bool:
        """Whether the backup is all but sure to recover."""

    def apply(self, state: Floats, proposal: Floats, action: Floats) -> int: ...


@compiled
def _critic_value(data: Floats, state: Floats, action: Floats) -> float:
    """SAC's critic stands in the predictor's place, and reads features in place of z."""
    tables = kernels.unpack(data)
    inputs = np.empty(int(tables.predictor[1][0]), np.float32)
    inputs[: len(state)] = kernels.state_features(tables.scaling, state)
    kernels.write_action_features(tables.bounds, tables.discrete, action, inputs[len(state) :])
    if tables.discrete:
        inputs[len(state) :] = 1.6 * inputs[len(state) :] - 0.8
    return float(kernels.forward(tables.predictor, inputs, 1)[0]) + FAILURE_COST


@dataclass
class CriticGuard:
    """Until there is a barrier: pass what keeps a share of the value of the episode's start."""

    data: Floats
    noise: float
    with_policies: bool = True
    violations: int = 4

    def begin(self, state: Floats, rng: np.random.Generator) -> float:
        self._usual = self._value(state)
        return self.noise * rng.random() ** 2

    def _value(self, state: Floats) -> float:
        return _critic_value(self.data, state, kernels.backup_rows(self.data, state[None])[0])

    def is_calm(self, state: Floats) -> bool:
        return self._value(state) >= _CALM_VALUE * max(self._usual, 0.9 * FAILURE_COST)

    def change(self, rng: np.random.Generator) -> None:
        self._least = rng.uniform(0.15, 0.95) * self._usual

    def apply(self, state: Floats, proposal: Floats, action: Floats) -> int:
        action[:] = proposal
        passes = _critic_value(self.data, state, proposal) >= self._least
        return PASSED if passes else BACKUP + CHANGED


@dataclass
class BarrierGuard:
    """The filter, with a margin between two ``margins``.

    The barrier is learned for a backup with ``noise``. The filter's has none, so it has room to
    spare.
    """

    data: Floats
    noise: float
    margins: tuple[float, float]
    with_policies: bool = True
    violations: int = 15

    def begin(self, state: Floats, rng: np.random.Generator) -> float:
        self._limits = rule.limits_of(-np.inf, 0.0, TRUST, len(state))
        return self.noise

    def change(self, rng: np.random.Generator) -> None:
        self._limits[rule.MARGIN] = rng.uniform(*self.margins)

    def is_calm(self, state: Floats) -> bool:
        return bool(kernels.encode_rows(self.data, state[None])[0, 0] >= _CALM_ODDS)

    def apply(self, state: Floats, proposal: Floats, action: Floats) -> int:
        return rule.filter_action(self.data, self._limits, state, proposal, action)


def collect(world: World, guard: Guard, steps: int, seed: int) -> Steps:
    """Now and then the backup keeps control for a while, to show whether it recovers."""
    # Workers that are threads are all given the same guard.
    rng, guard = np.random.default_rng(seed), copy.copy(guard)
    runner = Runner(world, rng)
    coding = runner.coding
    driver = Driver(coding, world.policies if guard.with_policies else (), rng)
    draw, size, outputs = (
        rng.gumbel if coding.discrete else rng.normal,
        len(coding.low),
        coding.feature_size,
    )
    retries = 0
    while runner.steps < steps:
        is_new, retries = not retries, max(retries - 1, 0)
        runner.reset(again=not is_new)
        noise = guard.begin(runner.state, rng)
        # Half of the episodes go on after a violation, to show what lies beyond.
        allowed = guard.violations if rng.random() < 0.5 else 1
        turn, idle, impatient = 0, 0, rng.random() < _IMPATIENT_SHARE
        trial = log_uniform(rng, 10, 150) if rng.random() < 0.15 else 0
        while not runner.ended and allowed and runner.steps < steps:
            if turn == 0:
                driver.change()
                guard.change(rng)
                turn = int(rng.geometric(1 / _DRIVER_STEPS))
            action = np.empty(size)
            if trial:
                status, trial = BACKUP, trial - 1
            else:
                code = guard.apply(runner.state, driver(runner.observation), action)
                status, idle, turn = code % CHANGED, 0 if code >= CHANGED else idle + 1, turn - 1
                if rng.random() < _TRIAL_CHANCE * (0.15 if idle else 1.0):
                    status, trial = BACKUP, log_uniform(rng, 5, 250)
            by_backup = status in (BACKUP, INFEASIBLE)
            if by_backup:
                action = kernels.noisy_backup(guard.data, runner.state, draw(0.0, noise, outputs))
            if runner.step(action, by_backup=by_backup, by_policy=driver.is_policy):
                allowed -= 1
                retries = _RETRIES if is_new and runner.age <= _EARLY else retries
            if impatient and runner.age % _LOOK_EVERY == 0 and guard.is_calm(runner.state):
                trial = 0
                if idle > _LOOK_EVERY and rng.random() < (0.05 if driver.is_policy else 0.4):
                    break
    return runner.recorded()
