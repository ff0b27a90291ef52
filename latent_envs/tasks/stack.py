"""What lies under a single or a vector environment."""

from collections.abc import Mapping
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from latent_envs.envs.base import LatentEnv
from latent_envs.envs.batched import LatentVectorEnv
from latent_envs.errors import ModelMismatchError
from latent_envs.tasks.layers import is_neutral, is_ours, layers
from latent_envs.tasks.values import attributes_of, defaults_of

WRAP_EACH = "Put the single wrappers of latent_envs.wrappers in each sub-environment instead."
# Through these, a system's single and vector environments move.
_MOTION = ("transition", "transitions", "draw_push", "_pushes", "parameters")
_SENSING = ("exact_observation", "resting_queue", "_measure", "_observe")


class Stack(NamedTuple):
    """An unwrapped environment, and every wrapper around it from the outside in.

    ``batch`` is the native vector environment that steps in the core's place. If the stack is a
    copy of one in a subprocess, ``remote`` has that one's data, by the ``id`` of each owner here.
    """

    core: Any
    layers: list[Any]
    batch: Any = None
    remote: Mapping[int, dict[str, Any]] | None = None

    @property
    def movers(self) -> list[Any]:
        return [self.core] if self.batch is None else [self.batch, self.core]

    @property
    def built_in(self) -> LatentEnv | None:
        """The core, if it is a system's environment, which shows its true state and constants."""
        return self.core if isinstance(self.core, LatentEnv) else None

    @property
    def runs_its_system(self) -> bool:
        """Whether the core is a system's environment, and nothing has replaced how it moves."""
        if (ours := self.built_in) is None or any(map(has_own_motion, self.movers)):
            return False
        constants = ours.system.parameters
        return np.array_equal(ours.parameters[: len(constants)], constants, equal_nan=True)


def has_own_motion(mover: Any) -> bool:
    """Whether code of the user's has taken the place of a system's step.

    A system of the user's may bring its own environment, whose step then replaces none.
    """
    single = getattr(mover, "prototype", mover)
    for name in _MOTION + _SENSING:
        owners = [kind for kind in type(mover).__mro__ if name in vars(kind)]
        if owners and not is_ours(owners[0]) and (owners[1:] or is_ours(type(single.system))):
            return True
        found = getattr(mover, name, None)
        usual = [getattr(type(item), name, None) for item in (mover, single)]
        if callable(found) and getattr(found, "__func__", found) not in usual:
            return True
    return False


def stacks_of(env: Any) -> list[Stack]:
    """One stack for each sub-environment that may differ from the others."""
    core, outer = env.unwrapped, layers(env)
    if isinstance(core, SyncVectorEnv):
        return [Stack(single.unwrapped, outer + layers(single)) for single in core.envs]
    if isinstance(core, AsyncVectorEnv):
        singles = _local_copies(core)
        return [
            Stack(single.unwrapped, outer + layers(single), remote=data)
            for single, data in zip(singles, _remote_data(core, singles), strict=True)
        ]
    if isinstance(core, LatentVectorEnv):
        return [Stack(core.prototype, outer, batch=core)]
    return [Stack(core, outer)]


def _is_data(value: Any) -> bool:
    """Whether a value is so plain that its attribute will hold nothing that pickling fails on."""
    if isinstance(value, dict | list | tuple):
        items = value.values() if isinstance(value, dict) else value
        return len(items) > 0 and all(map(_is_data, items))
    return isinstance(value, Number | str | Space) or (
        isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject
    )


def _remote_data(core: Any, singles: list[Any]) -> list[dict[int, dict[str, Any]]]:
    """What the subprocesses hold now, which ``set_attr`` or a reset may have changed."""
    held = []
    for single in singles:
        owners: dict[str, int] = {}
        hidden: set[str] = set()
        for owner in [*layers(single), single.unwrapped]:
            if owner is single.unwrapped or not is_neutral(owner):
                given = defaults_of(owner)
                for name, value in attributes_of(owner).items():
                    is_unset = name in given and isinstance(value, list | tuple | dict | None)
                    if name not in hidden and (_is_data(value) or (is_unset and not value)):
                        owners[name] = id(owner)
            hidden.update(dir(owner))
        held.append(owners)
    found: list[dict[int, dict[str, Any]]] = [{} for _ in singles]
    # A subprocess dies if it is asked for an attribute that it lacks.
    for name in set(held[0]).intersection(*held):
        for data, owners, value in zip(found, held, core.get_attr(name), strict=True):
            data.setdefault(owners[name], {})[name] = value
    return found


def _local_copies(core: Any) -> list[Any]:
    """Build each kind of sub-environment here, as a subprocess's own may not survive pickling."""
    copies: dict[int, Any] = {}
    for make in core.env_fns:
        if id(make) not in copies:
            copies[id(make)] = make()
            copies[id(make)].close()
    expected = [copies[id(make)] for make in core.env_fns]
    # A function may build something else on each call, so ask the subprocesses what they run.
    same = all(
        text.startswith("".join(f"<{type(layer).__name__}" for layer in layers(copy)))
        and text.count("<") == str(copy).count("<")
        for text, copy in zip(core.call("__str__"), expected, strict=True)
    )
    if same and all(isinstance(copy.unwrapped, LatentEnv) for copy in expected):
        same = list(core.call("system")) == [copy.unwrapped.system for copy in expected]
    if not same:
        raise ModelMismatchError(
            "the sub-environments cannot be checked: their functions give other constants or "
            f"wrappers on each call. {WRAP_EACH}"
        )
    return expected
