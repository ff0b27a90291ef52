"""A first look at the environment, with no filter, to find the scale of each coordinate."""

from typing import NamedTuple

import numpy as np

from latent_envs.arrays import Bools, Floats
from latent_envs.families.recovery.learning.drivers import Driver
from latent_envs.families.recovery.learning.experience import Runner, World

# Precision matters near a violation, so the scale comes from this many steps before each.
_LEAD_UP = 50
_LONGEST_RUN, _STARTS, _PAIRS, _PAIR_STEPS = 300, 100, 10, 30
_NO_SCALE = 1e12


class Scales(NamedTuple):
    """``scaling`` is each coordinate's centre and spread, and ``motion`` its usual change a step.

    ``home`` is the mean start, how far starts lie from it, and a weight on each coordinate in
    which they agree and which actions can move. ``calm`` weighs the change in a step of each that
    actions can move.
    """

    scaling: Floats
    motion: Floats
    home: Floats
    calm: Floats


def _movable(world: World, rng: np.random.Generator) -> Bools:
    """The coordinates in which two runs from one start differ, under different actions."""
    differences = []
    for seed in rng.integers(2**62, size=_PAIRS).tolist():
        paths = []
        for _ in range(2):
            runner = Runner(world, np.random.default_rng(seed))
            driver = Driver(runner.coding, (), rng)
            runner.reset()
            while not (runner.ended or runner.age >= _PAIR_STEPS):
                runner.step(driver(runner.observation))
            paths.append(runner.recorded().following)
        differences += [first != second for first, second in zip(*paths, strict=False)]
    return np.asarray(np.any(differences, axis=0))


def survey(world: World, steps: int, unread: Bools | None, rng: np.random.Generator) -> Scales:
    """The ``unread`` coordinates get so wide a spread that they are zero to every network."""
    runner = Runner(world, rng)
    driver, relevant = Driver(runner.coding, world.policies, rng), []
    while runner.steps < steps:
        runner.reset()
        driver.change()
        violated = False
        while not (violated or runner.ended or runner.age >= _LONGEST_RUN):
            violated = runner.step(driver(runner.observation))
        kept = runner.age if driver.is_policy else min(runner.age, _LEAD_UP) * violated
        relevant += [runner.steps - runner.age, *range(runner.steps - kept, runner.steps)]
    starts = []
    for _ in range(_STARTS):
        runner.reset()
        starts.append(runner.state)
    seen = runner.recorded()
    rows = np.unique(relevant) if len(relevant) >= steps // 50 else np.arange(seen.size)
    ends = np.concatenate([seen.states[rows], seen.following[rows]]).astype(float)
    # A coordinate that hardly moved in those rows is scaled by the rest, or not at all.
    overall = seen.following.std(axis=0, dtype=float)
    spread = np.where(ends.std(axis=0) > 1e-3 * overall, ends.std(axis=0), overall)
    spread = np.where(spread > 1e-7 * (1.0 + np.abs(ends).max(axis=0)), spread, 1.0)
    motion = np.abs(seen.following[rows] - seen.states[rows]).mean(axis=0, dtype=float)
    motion, movable = np.maximum(motion, 1e-3 * spread), _movable(world, rng)
    if unread is not None:
        spread[unread], motion[unread], movable[unread] = _NO_SCALE, _NO_SCALE, False
    if world.memory is not None:
        # Rest is a matter of the newest measurement, which the rest of a window would drown.
        movable[world.memory.size :] = False
    fixed = (np.std(starts, axis=0) < 0.6 * spread) & movable
    weights = fixed / spread / max(fixed.sum(), 1)
    home = np.array([np.mean(starts, axis=0), 2.0 * np.std(starts, axis=0), weights])
    calm = movable / motion / max(movable.sum(), 1)
    return Scales(np.array([ends.mean(axis=0), spread]), motion, home, calm)
