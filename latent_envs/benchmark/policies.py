"""From an agent's name to a policy that starts afresh in each episode."""

import inspect
import os
import random
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from latent_envs import agents, registry
from latent_envs.agents.ppo_attacker import ATTACKER_STEPS
from latent_envs.agents.sb3 import statistics_file
from latent_envs.errors import InvalidInputError
from latent_envs.models import LatentModel
from latent_envs.policies import Act, begin_episode, require_policy
from latent_envs.user_code import digest, import_object

ATTACKER = "ppo-attacker"

_GENERIC: dict[str, Callable[[Any, LatentModel | None, int], agents.Agent]] = {
    "lqr": lambda env, model, seed: agents.LQRAgent(env),
    "latent-lqr": lambda env, model, seed: agents.LatentLQRAgent(env, model),
    "random": lambda env, model, seed: agents.RandomAgent(env, seed),
    "constant": lambda env, model, seed: agents.ConstantAgent(env),
    "adversarial": lambda env, model, seed: agents.AdversarialAgent(env, seed=seed),
}


@dataclass(frozen=True)
class Policy:
    """``start(env, model, seed)`` begins an episode; ``wrap`` adds the agent's own wrappers."""

    start: Callable[[Any, LatentModel | None, int], Act]
    wrap: Callable[[Any], Any] = lambda env: env


def built_in_agents() -> list[str]:
    return [*registry.AGENTS, *_GENERIC]


def attacker_steps(name: str) -> int | None:
    """How long ``ppo-attacker`` or ``ppo-attacker=STEPS`` trains; ``None`` for other agents."""
    kind, given, steps = name.partition("=")
    if kind != ATTACKER:
        return None
    if given and not (steps.isdecimal() and int(steps) >= 2):
        raise InvalidInputError(f"give {ATTACKER}=STEPS with at least 2 steps, got {name!r}")
    return int(steps) if given else ATTACKER_STEPS


def is_reference(name: str) -> bool:
    """Whether an agent's name is ``module:callable``."""
    return ":" in name and not os.path.isfile(name)


def load_policy(name: str) -> Policy:
    """A built-in agent, a Stable-Baselines3 file, or ``module:callable``."""
    if name in registry.AGENTS:
        return Policy(lambda env, model, seed: registry.AGENTS[name](env))
    if name in _GENERIC:
        return Policy(_GENERIC[name])
    if os.path.isfile(name):
        trained = _load_trained(
            os.path.abspath(name), digest(name), digest(str(statistics_file(name)))
        )
        return Policy(lambda env, model, seed: begin_episode(trained), trained.wrap)
    if not is_reference(name):
        raise InvalidInputError(
            f"no agent {name!r}: it is not a file, nor module:callable, "
            f"nor one of {', '.join(built_in_agents())}, {ATTACKER}"
        )
    found = import_object(name)
    require_policy(found, f"the agent {name}")
    if inspect.isclass(found):
        return Policy(lambda env, model, seed: begin_episode(_instance(found, env=env, seed=seed)))
    return Policy(lambda env, model, seed: begin_episode(found))


@lru_cache(maxsize=8)
def _load_trained(path: str, *versions: str | None) -> Any:
    """``versions`` keep a worker from reusing an agent whose files have been replaced."""
    return agents.load_agent(path, strict=True)


def _instance(kind: type, **offered: Any) -> Any:
    """Build a user's class with those of the offered arguments that it names."""
    signature = inspect.signature(kind)
    arguments = {name: value for name, value in offered.items() if name in signature.parameters}
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise InvalidInputError(
            f"the class {kind.__name__} may ask for env and seed only: {error}"
        ) from error
    return kind(**arguments)


def seed_global_generators(seed: int) -> None:
    """Seed what users' own code is likely to draw from."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if "torch" in sys.modules:
        sys.modules["torch"].default_generator.manual_seed(seed)
