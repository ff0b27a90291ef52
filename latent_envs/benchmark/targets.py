"""Which environments to run, with which arguments, and what safe means in each."""

import contextlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from latent_envs import registry
from latent_envs.benchmark.scenario import Scenario
from latent_envs.benchmark.stack import env_of
from latent_envs.errors import InvalidInputError
from latent_envs.models import load_model
from latent_envs.tasks.layers import time_limit_of
from latent_envs.tasks.origin import storable
from latent_envs.tasks.task import Task, make_task, named_environment

# The episode length for an environment that registers none.
FALLBACK_STEPS = 1000


def targets(common: Scenario, envs: Sequence[str], models: Sequence[str]) -> list[Scenario]:
    """One scenario for each environment and model, with no agent or filter chosen yet."""
    if not models:
        return [_settle(replace(common, env=env), None) for env in envs or registry.BENCHMARKED]
    return [
        _settle(replace(common, env=env, model=name), made_for)
        for name, made_for in ((name, load_model(name).task) for name in models)
        for env in envs or [named_environment(made_for, f"the model {name}")]
    ]


def _settle(scenario: Scenario, made_for: Task | None) -> Scenario:
    """Fill in from the model's task and from the environment what the user left open."""
    if made_for is not None and made_for.is_about(scenario.env):
        scenario = replace(scenario, env_kwargs=made_for.arguments(scenario.env_kwargs))
        if (made_for.origin.safety or {}).get("predicate"):
            # A file cannot give its predicate back. The environment's cost may count, ungraded.
            made_for = replace(made_for, origin=replace(made_for.origin, safety=None))
    scenario = replace(scenario, env_kwargs=_as_json(scenario.env_kwargs))
    with contextlib.closing(env_of(scenario)) as env:
        task = make_task(env, made_for, safe=scenario.safe, reset_options=scenario.reset_options)
        limit = time_limit_of(env)
    if task.safety is None:
        raise InvalidInputError(
            f'nothing says what is safe in {scenario.env}: it gives no info["cost"], and no model '
            "records it. Pass --safe INDEX:LOW:HIGH, --safe not-terminated or --safe "
            "module:predicate."
        )
    safe, options = list(scenario.safe) or task.safety.words, _as_json(task.reset_options)
    return replace(scenario, max_steps=limit or FALLBACK_STEPS, safe=safe, reset_options=options)


def _as_json(values: Mapping[str, Any] | None) -> Any:
    """The values as a results file gives them back, so that resuming can compare the two."""
    return json.loads(json.dumps(storable(values)))
