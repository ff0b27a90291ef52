"""From what the user asked for to the rows that can run, each tried before any long work."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from latent_envs.arrays import require_choice
from latent_envs.benchmark.episodes import Player
from latent_envs.benchmark.policies import BUILT_IN, is_reference, load_policy
from latent_envs.benchmark.scenario import Scenario, blaming
from latent_envs.benchmark.stack import (
    DISTURBANCE,
    FILTERS,
    Env,
    make_env,
    model_of,
    swept_env,
    why_not,
)
from latent_envs.benchmark.sweeps import (
    grade_at,
    nominal_value,
    sweep_name,
    sweep_values,
    why_no_sweep,
)
from latent_envs.benchmark.targets import is_models_safe_set, targets
from latent_envs.benchmark.user_code import digest
from latent_envs.envs import LatentEnv
from latent_envs.errors import InvalidInputError
from latent_envs.models import Certificate, LatentModel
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
    with contextlib.closing(make_env(target)) as env:
        model = model_of(target, env)
        chosen_agents = _agents(target, agents, env, model, skipped)
        chosen_filters = [name for name in filters or FILTERS if why_not(name, model) is None]
        if sweeps and not filters and model is not None:
            # A sweep asks where a guarantee ends, and the baselines have none.
            chosen_filters = [name for name in chosen_filters if name not in ("none", "paper")]
        skipped += [
            f"filter {name} on {target.env}: {why_not(name, model)}"
            for name in filters
            if name not in chosen_filters
        ]
        points = list(_sweep_points(target, sweeps, env, model, skipped)) if sweeps else [target]
    claims_this = model is not None and is_models_safe_set(target, model)
    for agent, name in itertools.product(chosen_agents, chosen_filters) if points else ():
        row = dataclasses.replace(target, agent=agent, filter=name)
        certificate = _try(row)
        sources = _sources(row, model)
        for point in points:
            grade = None
            if certificate is not None and model is not None:
                covered = claims_this and _covers(point, env, certificate)
                grade = grade_at(point, model, certificate) if covered else "none"
            yield dataclasses.replace(point, agent=agent, filter=name, grade=grade, sources=sources)


def _covers(point: Scenario, env: Env, certificate: Certificate) -> bool:
    """Whether the certificate promises safety from this start, under this disturbance."""
    if certificate.kind == "lyapunov" and certificate.conditional:
        return False
    core = env.unwrapped
    if not isinstance(core, LatentEnv):
        return True
    start = (point.reset_options or {}).get("state")
    # Nothing is known of the size of a callable, unless a sweep has put its own in that place.
    bounded = not callable(core.disturbance) or point.sweep == DISTURBANCE
    return bounded and (start is None or bool(certificate.contains(start)))


def _agents(
    target: Scenario, asked: Sequence[str], env: Env, model: LatentModel | None, skipped: list[str]
) -> list[str]:
    accepted, refusals = [], []
    for name in asked or BUILT_IN:
        try:
            if not is_reference(name):
                policy = load_policy(name)
                policy.start(policy.wrap(env), model, 0)
            accepted.append(name)
        except InvalidInputError as error:
            refusals.append(f"agent {name} on {target.env}: {error}")
    if asked or not accepted:
        skipped += refusals
    elif _REGULATORS.isdisjoint(accepted):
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


def _try(scenario: Scenario) -> Certificate | None:
    """Take one step, and return the filter's certificate.

    That finds a wrong shape or model now, and compiles the kernels once for all workers.
    """
    with blaming(str(scenario)), contextlib.closing(Player(scenario)) as player:
        steps = player.steps(0)
        next(steps)
        next(steps)
        monitor = player.recorder.env
    if scenario.filter != "none" and isinstance(monitor, CertifiedSetMonitor):
        return monitor.certificate
    return None


def _sources(scenario: Scenario, model: LatentModel | None) -> dict[str, str]:
    names = [scenario.env, *scenario.safe]
    if scenario.agent not in BUILT_IN:
        names.append(scenario.agent)
    hashes = {name: digest(name) for name in names}
    if model is not None:
        # A certificate's hash covers the model's weights and constants too.
        hashes |= {f"{kind} certificate": c.fingerprint for kind, c in model.certificates.items()}
    return {name: found[:16] for name, found in hashes.items() if found is not None}
