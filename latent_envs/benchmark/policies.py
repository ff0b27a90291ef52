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

from latent_envs import agents
from latent_envs.benchmark.user_code import digest, import_object
from latent_envs.errors import InvalidInputError
from latent_envs.models import LatentModel

Act = Callable[[Any], Any]

BUILT_IN: dict[str, Callable[[Any, LatentModel | None, int], agents.Agent]] = {
    "proportional": lambda env, model, seed: agents.ProportionalAgent(env),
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


def is_reference(name: str) -> bool:
    """Whether an agent's name is ``module:callable``."""
    return ":" in name and not os.path.isfile(name)


def load_policy(name: str) -> Policy:
    """A built-in agent, a Stable-Baselines3 file, or ``module:callable``."""
    if name in BUILT_IN:
        return Policy(BUILT_IN[name])
    if os.path.isfile(name):
        trained = _load_trained(os.path.abspath(name), digest(name))
        return Policy(lambda env, model, seed: _acting(trained), trained.wrap)
    if not is_reference(name):
        raise InvalidInputError(
            f"no agent {name!r}: it is not a file, nor module:callable, "
            f"nor one of {', '.join(BUILT_IN)}"
        )
    found = import_object(name)
    if not (callable(found) or hasattr(found, "predict")):
        raise InvalidInputError(
            f"the agent {name} must be callable or have predict(), got {type(found).__name__}"
        )
    if inspect.isclass(found):
        return Policy(lambda env, model, seed: _acting(_instance(found, env=env, seed=seed)))
    return Policy(lambda env, model, seed: _acting(found))


@lru_cache(maxsize=8)
def _load_trained(path: str, version: str | None) -> Any:
    """``version`` keeps a worker from reusing an agent whose file has been replaced."""
    from latent_envs.agents.sb3 import load_agent

    return load_agent(path)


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


def _acting(policy: Any) -> Act:
    """One episode of a callable, or of an object with ``predict`` and perhaps a hidden state."""
    if callable(getattr(policy, "reset", None)):
        policy.reset()
    if not hasattr(policy, "predict"):
        if not callable(policy):
            raise InvalidInputError(f"{type(policy).__name__} must be callable or have predict()")
        return policy  # type: ignore[no-any-return]
    parameters = inspect.signature(policy.predict).parameters
    takes_any = any(item.kind is item.VAR_KEYWORD for item in parameters.values())
    offered = {"state": None, "episode_start": np.ones(1, bool), "deterministic": True}

    def act(observation: Any) -> Any:
        options = {name: item for name, item in offered.items() if takes_any or name in parameters}
        answer = policy.predict(observation, **options)
        if not (isinstance(answer, tuple) and len(answer) == 2):
            raise InvalidInputError(f"predict() must return (action, state), got {answer!r}")
        offered.update(state=answer[1], episode_start=np.zeros(1, bool))
        return answer[0]

    return act


def seed_global_generators(seed: int) -> None:
    """Seed what users' own code is likely to draw from."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if "torch" in sys.modules:
        sys.modules["torch"].default_generator.manual_seed(seed)
