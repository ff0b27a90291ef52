"""The modules under which pickles of earlier releases name the classes of a model."""

import sys
from types import ModuleType
from typing import Any

from latent_envs import registry

_MODULES = {"models": ("linear", "neural", "two_car", "origin"), "systems": ("cartpole", "two_car")}


def _find(name: str) -> Any:
    if name not in registry.CLASSES:
        raise AttributeError(name)
    return registry.CLASSES[name]


for _name in (f"latent_envs.{key}.{name}" for key, names in _MODULES.items() for name in names):
    vars(sys.modules.setdefault(_name, ModuleType(_name)))["__getattr__"] = _find
