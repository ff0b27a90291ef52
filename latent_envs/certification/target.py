"""The true system that a model is to be checked against."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import gymnasium

from latent_envs.certification.plant import Plant, make_env
from latent_envs.envs import LatentEnv
from latent_envs.envs.safety import Safety, is_given
from latent_envs.errors import InvalidInputError, ModelMismatchError
from latent_envs.models import LatentModel
from latent_envs.models.origin import Origin, origin_of

EnvLike = str | gymnasium.Env[Any, Any]


def plant_for(
    model: LatentModel, env: EnvLike | None, safe: Any, reset_options: Mapping[str, Any] | None
) -> Plant:
    """The environment given, or else the one that the model was made for."""
    origin, system = model.origin or Origin(), model.system
    arguments = origin.env_kwargs if system is None else system.constants
    if env is None:
        env = origin.env_id if system is None else system.env_id
        # "module:Id" would import code, which only the user may ask for.
        if env is None or ":" in env:
            raise InvalidInputError("this model names no environment: give one with --env or env=")
    if not isinstance(env, str | gymnasium.Env):
        raise InvalidInputError(f"env must be one Gymnasium environment or its id, got {env!r}")
    made = make_env(env, arguments) if isinstance(env, str) else env
    core, found = made.unwrapped, origin_of(made)
    missing = origin.wrappers_beyond(found.wrappers)
    if missing:
        raise ModelMismatchError(
            f"the model was trained under {', '.join(missing)}: pass that env="
        )
    if system is not None and not (isinstance(core, LatentEnv) and core.system == system):
        raise ModelMismatchError(f"the model is for {system}, and the environment is not that")
    if (
        system is None
        and origin.env_id is not None
        and (found.env_id, found.env_kwargs) != (origin.env_id, origin.env_kwargs)
    ):
        raise ModelMismatchError(
            f"the model is for {origin.env_id} with {dict(origin.env_kwargs)}, "
            f"not for {found.env_id} with {dict(found.env_kwargs)}"
        )
    if system is None and origin.env_class not in (None, type(core).__name__):
        raise ModelMismatchError(f"the model is for {origin.env_class}, not {type(core).__name__}")
    if made.action_space != model.action_space:
        raise ModelMismatchError(
            f"the environment's actions are {made.action_space}, the model's {model.action_space}"
        )
    safety = None
    if is_given(safe):
        safety = Safety.parse(safe)
        # A built-in system's own safe set still counts: another rule can only add to it.
        if system is not None and (origin.safety is None or origin.safety["cost"]):
            safety = dataclasses.replace(safety, cost=True)
    elif origin.safety is not None:
        safety = Safety.from_stored(origin.safety)
    elif "cost" in made.reset(seed=0)[1] or "cost" in made.step(model.action_space.low)[4]:
        safety = Safety(cost=True)
    options = origin.reset_options if reset_options is None else reset_options
    return Plant(made, safety, options, model.state_from)
