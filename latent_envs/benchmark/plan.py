"""From what the user asked for to the rows that can run, each tried before any long work."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

from latent_envs.agents.interface import FILTERS, QUICK_FILTERS
from latent_envs.agents.sb3 import statistics_file
from latent_envs.arrays import require_choice
from latent_envs.benchmark.episodes import Player
from latent_envs.benchmark.policies import (
    ATTACKER,
    attacker_steps,
    built_in_agents,
    is_reference,
    load_policy,
)
from latent_envs.benchmark.scenario import Scenario, blaming
from latent_envs.benchmark.stack import DISTURBANCE, env_of, model_of, swept_env, why_not
from latent_envs.benchmark.sweeps import nominal_value, sweep_name, sweep_values, why_no_sweep
from latent_envs.benchmark.targets import targets
from latent_envs.errors import InvalidInputError
from latent_envs.models import LatentModel
from latent_envs.models.plan_certificate import ROLLOUT
from latent_envs.tasks.coverage import coverage
from latent_envs.tasks.episodes import EpisodeRunner
from latent_envs.tasks.task import Env, make_task
from latent_envs.user_code import digest
from latent_envs.wrappers import CertifiedSetMonitor

# Agents that hold a system at an operating point. A constant push is their natural opposite.
_REGULATORS = {"lqr", "latent-lqr"}


@dataclass
class Plan:
    """The rows to run, and why others that were asked for are left out."""

    scenarios: list[Scenario] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)


def make_plan(
    common: Scenario,
    *,
    envs: Sequence[str] = (),
    models: Sequence[str] = (),
    agents: Sequence[str] = (),
    filters: Sequence[str] = (),
    sweeps: Sequence[str] = (),
) -> Plan:
    """Combine the choices with the ``common`` settings. An empty choice means all that apply.

    A named agent or filter is skipped where it does not apply, and refused if it applies nowhere.
    """
    envs, models, agents, filters = (
        list(dict.fromkeys(names)) for names in (envs, models, agents, filters)
    )
    for name in filters:
        require_choice(name, FILTERS, "--filter")
    for name in agents:
        if attacker_steps(name) is None:
            load_policy(name)
        if is_reference(name) and not (envs or models):
            raise InvalidInputError(f"say with --env which environment the agent {name} is for")
    plan = Plan()
    for target in targets(common, envs, models):
        for scenario in _rows(target, agents, filters, sweeps, plan.skipped):
            if scenario not in plan.scenarios:
                plan.scenarios.append(scenario)
    used = {(item.agent, item.filter, item.sweep) for item in plan.scenarios}
    asked = (agents, filters, [sweep_name(text) for text in sweeps])
    unused = [
        name
        for place, names in enumerate(asked)
        for name in names
        if not any(name == row[place] for row in used)
    ]
    if unused or not plan.scenarios:
        subject = f"nothing can run with {', '.join(unused)}" if unused else "nothing can run"
        raise InvalidInputError("\n  ".join([f"{subject}:", *plan.skipped]))
    return plan


def _rows(
    target: Scenario,
    agents: Sequence[str],
    filters: Sequence[str],
    sweeps: Sequence[str],
    skipped: list[str],
) -> Iterator[Scenario]:
    with contextlib.closing(env_of(target)) as env:
        model = model_of(target, env)
        chosen_agents = _agents(target, agents, env, model, skipped)
        chosen_filters = [name for name in filters or QUICK_FILTERS if why_not(name, model) is None]
        if sweeps and not filters and model is not None:
            # A sweep asks where a guarantee ends, and the baselines have none.
            chosen_filters = [name for name in chosen_filters if name not in ("none", "paper")]
        skipped += [
            f"filter {name} on {target.env}: {why_not(name, model)}"
            for name in filters
            if name not in chosen_filters
        ]
        points = list(_sweep_points(target, sweeps, env, model, skipped)) if sweeps else [target]
    for agent, name in itertools.product(chosen_agents, chosen_filters) if points else ():
        row = dataclasses.replace(target, agent=agent, filter=name)
        monitor, sources = _try(row), _sources(row, model)
        for point in points:
            grade = None if monitor is None else _grade_at(point, env, monitor)
            yield dataclasses.replace(point, agent=agent, filter=name, grade=grade, sources=sources)


def _grade_at(point: Scenario, nominal: Env, monitor: CertifiedSetMonitor) -> str:
    """The certificate's grade if it promises safety in this row's task, and else ``"none"``."""
    if monitor.kind == ROLLOUT:
        # It copies the environment of the row, whatever that is, and reads the row's safe set.
        return monitor.certificate.grade
    made_for, certificate = monitor.model.task, monitor.certificate
    asked: dict[str, Any] = {"safe": point.safe, "reset_options": point.reset_options}
    task = make_task(nominal, made_for, **asked)
    # What the wrappers have objected to is in the grade already.
    allowed = set(coverage(made_for, task).objections)
    with contextlib.closing(swept_env(point, nominal) if point.sweep else env_of(point)) as env:
        task = make_task(env, made_for, **asked)
        if point.sweep == DISTURBANCE and task.system is not None:
            task = dataclasses.replace(task, disturbance=point.sweep_value)
        covered = (
            made_for.is_as_strict_as(task) and set(coverage(made_for, task).objections) <= allowed
        )
        if covered and task.origin.reset_options != (made_for.origin.reset_options or None):
            own_starts = task.with_goal(None, task.reset_options)
            memory, layout = monitor.model.memory, monitor.model.layout
            starts = EpisodeRunner(own_starts, memory=memory, layout=layout).sample_starts(32)
            covered = certificate.contains(starts).all()
            covered &= set(coverage(made_for, task, started=True).objections) <= allowed
    # A row has no place for the assumption that a disturbance callable is small enough.
    unbounded = task.system is not None and task.disturbance is None
    only_bounds_v = certificate.kind == "lyapunov" and certificate.conditional
    return certificate.grade if covered and not (unbounded or only_bounds_v) else "none"


def _agents(
    target: Scenario, asked: Sequence[str], env: Env, model: LatentModel | None, skipped: list[str]
) -> list[str]:
    accepted, refusals = [], []
    for name in asked or built_in_agents():
        try:
            if not is_reference(name) and attacker_steps(name) is None:
                policy = load_policy(name)
                policy.start(policy.wrap(env), model, 0)
            accepted.append(name)
        except InvalidInputError as error:
            refusals.append(f"agent {name} on {target.env}: {error}")
    if asked or not accepted:
        skipped += refusals
    elif _REGULATORS.isdisjoint(accepted) and "constant" in accepted:
        accepted.remove("constant")
    return accepted


def _sweep_points(
    target: Scenario, sweeps: Sequence[str], env: Env, model: LatentModel | None, skipped: list[str]
) -> Iterator[Scenario]:
    """The values of each sweep that this environment has. A value that it refuses is an error."""
    for text in sweeps:
        name = sweep_name(text)
        reason = why_no_sweep(name, env)
        if reason is not None:
            skipped.append(f"sweep {name} on {target.env}: {reason}")
            continue
        nominal = nominal_value(name, env, model)
        for value in sweep_values(text, nominal):
            point = dataclasses.replace(
                target, sweep=name, sweep_value=value, sweep_nominal=nominal
            )
            swept_env(point, env).close()
            yield point


def _try(scenario: Scenario) -> CertifiedSetMonitor | None:
    """Take one step, and return the monitor over the filter, if there is a filter.

    That finds a wrong shape or model now, and compiles the kernels once for all workers.
    """
    brief = dataclasses.replace(scenario, agent=f"{ATTACKER}=2")
    tried = scenario if attacker_steps(scenario.agent) is None else brief
    with blaming(str(scenario)), contextlib.closing(Player(tried)) as player:
        steps = player.steps(0)
        next(steps)
        next(steps)
        monitor = player.recorder.env
    return None if scenario.filter == "none" else cast(CertifiedSetMonitor, monitor)


def _sources(scenario: Scenario, model: LatentModel | None) -> dict[str, str]:
    names = [scenario.env, *scenario.safe]
    if scenario.agent not in built_in_agents() and attacker_steps(scenario.agent) is None:
        names += [scenario.agent, str(statistics_file(scenario.agent))]
    hashes = {name: digest(name) for name in names}
    if model is not None:
        # A certificate's hash covers the model's weights and constants too.
        hashes |= {f"{kind} certificate": c.fingerprint for kind, c in model.certificates.items()}
    return {name: found[:16] for name, found in hashes.items() if found is not None}
