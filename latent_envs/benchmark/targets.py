"""Which environments to run, with which arguments, and what safe means in each."""

import contextlib
import copy
import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any

from latent_envs.benchmark.scenario import Scenario
from latent_envs.benchmark.stack import Env, make_env, model_of
from latent_envs.envs.safety import Safety
from latent_envs.errors import InvalidInputError, ModelMismatchError
from latent_envs.models import LatentModel, load_model
from latent_envs.models.origin import Origin, layers, storable

BUILT_IN_ENVS = ("LatentTwoCar-v0", "LatentCartpole-v0")
# The episode length for an environment that registers none.
FALLBACK_STEPS = 1000
# Wrappers that change neither states nor actions.
_BOOKKEEPING = {"TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"}


def targets(common: Scenario, envs: Sequence[str], models: Sequence[str]) -> list[Scenario]:
    """One scenario for each environment and model, with no agent or filter chosen yet."""
    if not models:
        return [_settle(common, env, None, Origin()) for env in envs or BUILT_IN_ENVS]
    found = []
    for name in models:
        origin = _origin(load_model(name))
        if not envs and origin.env_id is None:
            raise InvalidInputError(f"the model {name} names no environment: pass --env")
        if not envs and ":" in str(origin.env_id):
            raise InvalidInputError(
                f"the model {name} names a module to import, and a model file runs no code. "
                f"If you trust that module, pass --env {origin.env_id}"
            )
        for env in envs or [str(origin.env_id)]:
            own = origin.env_id is None or _bare(origin.env_id) == _bare(env)
            found.append(_settle(common, env, name, origin if own else Origin()))
    return found


def _bare(env_id: str) -> str:
    return env_id.rpartition(":")[2]


def _origin(model: LatentModel) -> Origin:
    origin, system = model.origin or Origin(), model.system
    if system is None or origin.env_id is not None:
        return origin
    usual = {field.name: field.default for field in dataclasses.fields(system)}
    changed = {name: value for name, value in system.constants.items() if value != usual[name]}
    return dataclasses.replace(origin, env_id=system.env_id, env_kwargs=changed)


def _settle(common: Scenario, env_id: str, model: str | None, origin: Origin) -> Scenario:
    """Fill in from the model's origin and from the environment what the user left open."""
    for name, value in origin.env_kwargs.items():
        if name not in common.env_kwargs and str(value).startswith("<") and str(value)[-1] == ">":
            raise InvalidInputError(
                f"the model was trained with the object {value} as {name}, which its file cannot "
                f"hold: give {name} in --env-kwargs"
            )
    options = {**(origin.reset_options or {}), **(common.reset_options or {})}
    scenario = dataclasses.replace(
        common,
        env=env_id,
        model=model,
        env_kwargs=_as_json({**origin.env_kwargs, **common.env_kwargs}),
        reset_options=_as_json(options) or None,
    )
    with contextlib.closing(make_env(scenario)) as env:
        absent = {*origin.wrappers} - {type(layer).__name__ for layer in layers(env)} - _BOOKKEEPING
        if absent and not common.allow_mismatch:
            raise ModelMismatchError(
                f"the model was trained under {', '.join(sorted(absent))}, which {env_id} lacks. "
                "Register the wrapped environment and pass --env module:Id."
            )
        limit = None if env.spec is None else env.spec.max_episode_steps
        safe = list(common.safe) or _default_safety(scenario, env)
    return dataclasses.replace(scenario, max_steps=limit or FALLBACK_STEPS, safe=safe)


def _default_safety(scenario: Scenario, env: Env) -> list[str]:
    options = scenario.reset_options
    env.reset(seed=0, options=None if options is None else copy.deepcopy(dict(options)))
    env.action_space.seed(0)
    if "cost" in env.step(env.action_space.sample())[4]:
        return ["cost"]
    model = model_of(scenario, env)
    if model is None or model.origin is None or not model.origin.safety:
        raise InvalidInputError(
            f'nothing says what is safe in {scenario.env}: it gives no info["cost"], and no model '
            "records it. Pass --safe INDEX:LOW:HIGH, --safe not-terminated or --safe "
            "module:predicate."
        )
    stored = Safety.from_stored(model.origin.safety)
    bounds = [f"{index}:{float(low)!r}:{float(high)!r}" for index, low, high in stored.bounds]
    return bounds + ["cost"] * stored.cost + ["not-terminated"] * stored.termination


def is_models_safe_set(scenario: Scenario, model: LatentModel) -> bool:
    """Whether the model's certificates are about the safe set that this scenario counts against."""
    safety = Safety.parse(scenario.safe)
    if model.system is not None and safety == Safety(cost=True):
        return True
    recorded = None if model.origin is None else model.origin.safety
    return recorded is not None and bool(_as_json(recorded) == _as_json(safety.to_stored()))


def _as_json(values: Mapping[str, Any]) -> Any:
    """The values as a results file gives them back, so that resuming can compare the two."""
    return json.loads(json.dumps(storable(values)))
