"""Training a recovery model, by ``reset`` and ``step`` alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch

from latent_envs.errors import InvalidInputError
from latent_envs.families.recovery.learning import hidden, trial
from latent_envs.families.recovery.learning.experience import Steps, World
from latent_envs.families.recovery.learning.filming import with_film
from latent_envs.families.recovery.learning.fitting import Fitting, State
from latent_envs.families.recovery.learning.senses import Senses, unread_entries
from latent_envs.families.recovery.learning.survey import Scales, survey
from latent_envs.families.recovery.learning.workers import Workers
from latent_envs.families.recovery.model import RecoveryModel
from latent_envs.families.recovery.sight import Sight
from latent_envs.learning.checkpoint import Checkpoint
from latent_envs.models import grading
from latent_envs.progress import progress_bar
from latent_envs.spaces import ActionCoding
from latent_envs.tasks.origin import storable
from latent_envs.tasks.problem import Problem

_SURVEY_STEPS = 15_000
# So many attacks are learned from before the readings are doubted. A level this low needs none.
_REPAIRS, _LOW_LEVEL = 3, 2.5


@contextmanager
def _private_torch() -> Iterator[None]:
    """Networks this small train fastest on one thread. The user's settings come back after."""
    threads, checks = torch.get_num_threads(), torch.distributions.Distribution._validate_args
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(threads)
        torch.distributions.Distribution.set_default_validate_args(checks)


def train_recovery(problem: Problem) -> RecoveryModel:
    if problem.needs_rest_point:
        raise InvalidInputError(
            "a recovery model learns from its own episodes, and takes no log, latent size, "
            "operating point, proof or option of the paper"
        )
    runner = problem.dynamics.require_runner("a recovery model")
    assert runner.safety is not None
    world = World(runner.env, runner.safety, problem.policies, problem.task.reset_options)
    rng, report, effort = (
        np.random.default_rng([problem.seed, 0x4EC]),
        problem.report,
        problem.effort,
    )
    settings = {"architecture": "recovery", "seed": problem.seed, "effort": effort}
    senses = Senses.of(problem, world)
    settings |= {"policies": len(problem.policies), **vars(problem.task.origin), **senses.settings}
    saved = Checkpoint(problem.checkpoint, storable(settings))
    if saved.results:
        report(f"resuming from {problem.checkpoint}")
    with _private_torch():
        world = senses.learned(world, problem, saved, rng, report)
    runner, unread = runner.on_observations(world.layout, world.memory), unread_entries(world)
    count = max(round(_SURVEY_STEPS * min(effort, 1.0) * senses.steps**0.5), 2000)
    scales = Scales(*saved.stage("scales", rng, lambda: survey(world, count, unread, rng)))
    workers = Workers(world, problem.jobs, report)
    fitting = Fitting(workers, scales, runner.coding, effort, senses.steps, rng, report)
    stages = fitting.stages()
    done, state, rng.bit_generator.state = saved.results.get(
        "fitting", (0, {}, rng.bit_generator.state)
    )
    with _private_torch(), progress_bar("Training", len(stages)) as advance:
        for index, (title, stage) in list(enumerate(stages))[done:]:
            advance(index)
            report(title)
            state = stage(state)
            saved.save(fitting=(index + 1, state, rng.bit_generator.state))
    report("attacking the filter, to choose its margin and to grade it")
    count = trial.trial_steps(effort * senses.steps**0.5)
    build = partial(_model_of, world, scales, effort=effort)
    with _private_torch():
        model, doubt = _certified(build, state, fitting, workers, count, rng)
    model = trial.graded(with_film(model, world, rng), runner, world, effort, rng, report, doubt)
    return grading.restamped(model, origin=runner.task.origin)


def _certified(
    build: Callable[[Any], RecoveryModel],
    state: State,
    fitting: Fitting,
    workers: Workers,
    count: int,
    rng: np.random.Generator,
) -> tuple[RecoveryModel, str | None]:
    """The model with its certificate, and any doubt that what it reads shows the violations.

    An attack that finds unsafe steps which look safe is learned from. If they looked as safe as
    a usual state, a fresh one is made, since only that can lift the doubt.
    """
    model, seen = build(state["networks"]), Steps(*state["steps"])
    if model.sight is None and model.history is None:
        return model.with_certificates(trial.propose(model, workers, seen, count, rng)[0]), None
    most = 0 if hidden.is_blind(model, seen) else _REPAIRS
    for repairs in range(most + 1):
        fresh = hidden.fresh_attack(model, workers, count // 3, rng)
        level = hidden.level_above(model, seen, fresh)
        shows_danger = level <= hidden.highest_level(model, seen)
        is_sound = shows_danger and level <= _LOW_LEVEL
        is_hopeless = not shows_danger and repairs == most
        if is_sound or is_hopeless:
            break
        torch.manual_seed(int(rng.integers(2**62)))
        state = fitting.repaired(state, fresh)
        model, seen = build(state["networks"]), Steps(*state["steps"])
        if shows_danger:
            break
    # A barrier on such readings jitters, so the margin must also keep it inside the set.
    floor = hidden.level_above(model, seen, fresh)
    certificate, attacks = trial.propose(model, workers, seen, count, rng, floor)
    return hidden.clear_of_violations(model, certificate, seen, fresh, *attacks)


def _model_of(world: World, scales: Scales, networks: Any, effort: float) -> RecoveryModel:
    coding, (encoder, predictor, backup) = ActionCoding(world.env.action_space), networks
    layout, memory = world.layout, world.memory
    fields: dict[str, Any] = (
        {"sight": layout} if isinstance(layout, Sight) else {"leaves": layout.leaves}
    )
    if memory is not None:
        fields |= {"delay": memory.delay} if memory.delay else {"history": memory.history}
        fields["resting_action"] = memory.resting_action
    if coding.discrete:
        fields["choices"] = "MultiDiscrete" if coding.space.shape else "Discrete"
        fields["choice_dtype"] = None if coding.space.dtype == np.int64 else coding.space.dtype.name
    return RecoveryModel(
        action_low=coding.low,
        action_high=coding.high,
        state_from="observation",
        scaling=scales.scaling,
        encoder=encoder,
        predictor=predictor,
        backup=backup,
        recipe={"effort": effort},
        **fields,
    )
