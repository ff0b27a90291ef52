"""Trying the finished networks: the filter's margin, its domain and error bound, and its grade."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from latent_envs.arrays import Array, Floats
from latent_envs.bounds.conformal import episodes_needed
from latent_envs.certification import probes
from latent_envs.certification.conformal import calibrate
from latent_envs.control import SafetyFilter
from latent_envs.errors import TrainingError
from latent_envs.families.recovery import kernels, rule
from latent_envs.families.recovery.learning.barrier import HIGHEST
from latent_envs.families.recovery.learning.collect import TRUST
from latent_envs.families.recovery.learning.drivers import Driver
from latent_envs.families.recovery.learning.experience import (
    LONGEST_EPISODE,
    Runner,
    Steps,
    World,
    joined,
)
from latent_envs.families.recovery.learning.practice import settle
from latent_envs.families.recovery.learning.workers import Workers
from latent_envs.families.recovery.model import RecoveryBarrier, RecoveryModel
from latent_envs.models import Certificate, grading
from latent_envs.models.polytope import Polytope
from latent_envs.models.rule import BACKUP, CHANGED, INFEASIBLE
from latent_envs.tasks.episodes import EpisodeRunner, Experience, Policy

# The certified set starts at these log-odds.
LEVEL = 1.0
# Margins are tried as these shares of the barrier at rest, each for so many steps. The one
# after the first that holds is taken.
_SHARES, _TRIAL_STEPS, _TRIAL_PARTS = np.linspace(0.4, 0.92, 9), 60_000, 5
# The share of episodes in which the barrier may dip out of the set: half of what a grade allows.
_MOST_DIPS, _SETTLING_STEPS = 0.02, 1_000
_EPISODES, _CONFIDENCE, _LONGEST_GRADED = 100, 0.95, 5 * LONGEST_EPISODE
# A filter behind which more of those episodes are unsafe is of no use.
_MOST_UNSAFE = 0.5


def _attack(world: World, setting: tuple[Floats, float, float], steps: int, seed: int) -> Steps:
    """Whole episodes behind the filter, until one fails after the driver has had a say in it."""
    rng, (data, margin, trust) = np.random.default_rng(seed), setting
    runner = Runner(world, rng)
    driver = Driver(runner.coding, world.policies, rng)
    while runner.steps < steps:
        runner.reset()
        driver.change()
        limits, had_a_say = rule.limits_of(LEVEL, margin, trust, len(runner.state)), False
        while not runner.ended:
            action = np.empty(len(runner.coding.low))
            code = rule.filter_action(
                data, limits, runner.state, driver(runner.observation), action
            )
            had_a_say |= code % CHANGED not in (BACKUP, INFEASIBLE)
            if runner.step(action, by_backup=not had_a_say):
                steps *= not had_a_say
                break
    return runner.recorded()


def usual_value(data: Floats, states: Array) -> float:
    """The barrier's median over these states, as far as the predictor can follow it."""
    values = kernels.encode_rows(data, states.astype(float))[:, 0]
    return min(float(np.median(values)), HIGHEST - 2.0)


def resting_value(data: Floats, workers: Workers, rng: np.random.Generator) -> float:
    """The usual value where the backup ends up, or on its way if episodes are too short."""
    runs = workers.gather(settle, data, _SETTLING_STEPS, rng)
    return usual_value(data, runs.states[runs.by_backup] if runs.by_backup.any() else runs.states)


def trial_steps(effort: float) -> int:
    return max(round(_TRIAL_STEPS * effort), 2000)


def _try_margin(
    workers: Workers,
    setting: tuple[Floats, float, float],
    floor: float,
    count: int,
    rng: np.random.Generator,
) -> tuple[Steps, bool]:
    """The steps of an attack, and whether the margin held. It ends early if it does not."""
    parts: list[Steps] = []
    held, dips = True, 0.0
    while held and len(parts) < _TRIAL_PARTS:
        parts.append(part := workers.gather(_attack, setting, count // _TRIAL_PARTS, rng))
        driven = ~part.by_backup
        episodes: Array = np.cumsum(part.last) - part.last
        values = kernels.encode_rows(setting[0], part.following.astype(float))[:, 0]
        dips += len(np.unique(episodes[driven & (values < floor)])) / part.last.sum() / _TRIAL_PARTS
        held = not part.violated[driven].any() and dips <= _MOST_DIPS
    return joined(parts), held


def propose(
    model: RecoveryModel,
    workers: Workers,
    seen: Steps,
    count: int,
    rng: np.random.Generator,
    floor: float = -math.inf,
) -> tuple[Certificate, list[Steps]]:
    """The certificate that fresh episodes are to judge, and the steps of the attacks on it.

    ``seen`` are the steps of training. A margin fails if an attack behind it finds a violation, or
    takes the barrier under ``floor`` in more than a few episodes.
    """
    # A margin above the barrier at rest would leave the backup in charge for ever.
    most = max(resting_value(model.tables, workers, rng) - 0.5, LEVEL)
    trust = min(TRUST, 0.3 * most)
    attacks = []
    for tried, margin in itertools.pairwise((_SHARES * most).tolist()):  # noqa: B007
        runs, held = _try_margin(workers, (model.tables, tried, trust), floor, count, rng)
        attacks.append(runs)
        if held:
            break
    states, actions, following = (column.astype(float) for column in runs[:3])
    errors = np.linalg.norm(model.error_rows(states, actions, following), axis=1)
    visited = np.vstack([seen.following.min(axis=0), seen.following.max(axis=0), runs.following])
    low, high = visited.min(axis=0).astype(float), visited.max(axis=0).astype(float)
    room = 0.5 * (high - low) + 1e-6 * (1.0 + abs(high))
    certificate = Certificate(
        kind="barrier",
        function=RecoveryBarrier(margin=margin, trust=trust),
        gamma=1.5 * float(errors.max()),
        lipschitz=1.0,
        rate=1.0,
        attractive_level=LEVEL,
        invariant_level=LEVEL,
        domain=Polytope.box(low - room, high + room),
        conditional=True,
        assumptions=("the learned barrier is right about where the learned backup recovers",),
    )
    return certificate, attacks


def graded(
    model: RecoveryModel,
    runner: EpisodeRunner,
    world: World,
    effort: float,
    rng: np.random.Generator,
    report: Callable[[str], None],
    doubt: str | None,
) -> RecoveryModel:
    """Calibrate on episodes of the user's own environment that played no part in the model.

    With a ``doubt``, no grade is given whatever they show.
    """
    count = max(round(_EPISODES * math.sqrt(effort)), episodes_needed(_CONFIDENCE))
    horizon, unsafe = min(runner.time_limit or LONGEST_EPISODE, _LONGEST_GRADED), []
    if horizon < (runner.time_limit or 0):
        warnings.warn(
            f"the grade covers only the first {horizon:,} steps of an episode: certify the model "
            "for the rest",
            stacklevel=2,
        )

    def drive(rng: np.random.Generator) -> Policy:
        driver = Driver(runner.coding, world.policies, rng)
        return lambda state: runner.coding.actions(driver(runner.observation))

    def episodes() -> Iterator[Experience]:
        filtered = probes.behind(SafetyFilter(model), drive)
        for _ in range(count):
            episode = runner.episode(filtered, rng, horizon, whole=True)
            unsafe.append(bool(episode.unsafe.any()))
            yield episode

    drivers = "uniform and held actions" + " and the policies of training" * bool(world.policies)
    evidence = calibrate(
        model,
        model.certificate,
        episodes(),
        _CONFIDENCE,
        horizon=horizon,
        policy=f"a mixture of {drivers}, behind the barrier filter",
        starts=runner.describe_starts(),
        safe_set=runner.task.origin.safety,
    )
    summary = f"{sum(unsafe)} of {count} fresh episodes behind the filter were unsafe"
    if sum(unsafe) > _MOST_UNSAFE * count:
        advice = doubt or "if the starts can be kept safe, raise the effort"
        raise TrainingError(f"{summary}: {advice}")
    report(summary if evidence.holds else f"{summary}, and {evidence.reason}")
    model = model.with_certificates(grading.grade(replace(evidence, task=runner.task)))
    if doubt is not None:
        warnings.warn(f'the grade is only "assumed", because {doubt}', stacklevel=2)
        model = cast(RecoveryModel, grading.lowered(model, [doubt], warn=False))
    counts = {"fresh_episodes": count, "unsafe_fresh_episodes": sum(unsafe)}
    return grading.restamped(model, recipe={**model.recipe, **counts})
