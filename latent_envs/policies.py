"""Running a user's policy: a callable, a torch module, or an object with ``predict``."""

import copy
import inspect
import itertools
import sys
from collections.abc import Callable
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

from latent_envs.errors import InvalidInputError

Act = Callable[[Any], Any]


def is_module(function: Any) -> bool:
    # If the function is a torch module, its owner has imported torch already.
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(function, torch.nn.Module)


def call(function: Any, *arguments: Any) -> Any:
    """Call a function on arrays; a torch module gets them as tensors like its own."""
    if not is_module(function):
        return function(*arguments)
    torch = sys.modules["torch"]
    own = itertools.chain(function.parameters(), function.buffers())
    like = next((item for item in own if item.is_floating_point()), torch.zeros(0).double())
    with torch.no_grad():
        return function(*(torch.as_tensor(item).to(like) for item in arguments)).cpu()


def private_copy(observation: Any) -> Any:
    """For a policy, which may write into it. The original may be the environment's own state."""
    is_flat = type(observation) is np.ndarray and observation.dtype != object
    return observation.copy() if is_flat else copy.deepcopy(observation)


def require_policy(policy: Any, name: str) -> None:
    if not (callable(policy) or hasattr(policy, "predict")):
        raise InvalidInputError(f"{name} must be callable or have predict(), got {policy!r}")


@lru_cache(maxsize=32)
def _options_of(function: Any) -> list[str]:
    """Which of Stable-Baselines3's keyword arguments a ``predict`` method takes."""
    taken = inspect.signature(function).parameters
    takes_all = any(item.kind is item.VAR_KEYWORD for item in taken.values())
    names = ("state", "episode_start", "deterministic")
    return [name for name in names if takes_all or name in taken]


def predict(policy: Any, observation: Any, **offered: Any) -> tuple[Any, Any]:
    """The action and the hidden state, given those of the ``offered`` options that it takes."""
    if not hasattr(policy, "predict"):
        return call(policy, observation), offered["state"]
    names = _options_of(getattr(policy.predict, "__func__", policy.predict))
    answer = policy.predict(observation, **{name: offered[name] for name in names})
    # A pair is (action, state), unless it is itself an action of two numbers.
    is_pair = isinstance(answer, tuple) and len(answer) == 2
    if is_pair and (np.ndim(answer[0]) or not isinstance(answer[1], Real) or "state" in names):
        return answer[0], answer[1]
    return answer, offered["state"]


def begin_episode(policy: Any) -> Act:
    """Call the policy's ``reset()``, if it has one, and carry its hidden state between steps."""
    require_policy(policy, "the policy")
    if callable(getattr(policy, "reset", None)):
        policy.reset()
    memory = {"state": None, "episode_start": np.ones(1, bool)}

    def act(observation: Any) -> Any:
        action, state = predict(policy, observation, deterministic=True, **memory)
        memory.update(state=state, episode_start=np.zeros(1, bool))
        return action

    return act
