"""Finding the modules that users name, and noticing when their files change."""

import hashlib
import importlib
import os
import sys
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any, cast

from latent_envs.errors import InvalidInputError


def allow_local_imports() -> None:
    """Let names that a user gives resolve in the current folder, which a console script omits."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def import_module(name: str) -> ModuleType:
    if not all(part.isidentifier() for part in name.split(".")):
        raise InvalidInputError(f"{name!r} is not a module name: write folder.file, without .py")
    allow_local_imports()
    try:
        return importlib.import_module(name)
    except ImportError as error:
        hint = " Leave out .py." if name.endswith(".py") else ""
        raise InvalidInputError(f"cannot import {name!r}: {error}.{hint}") from error


def import_object(reference: str) -> Any:
    """The object that ``module:name`` stands for."""
    module, _, name = reference.partition(":")
    try:
        return reduce(getattr, name.split("."), import_module(module))
    except AttributeError as error:
        if module not in sys.modules:
            raise
        raise InvalidInputError(f"the module {module!r} has no {name!r}") from error


def import_callable(reference: str) -> Callable[..., Any]:
    if not callable(found := import_object(reference)):
        raise InvalidInputError(f"{reference!r} is not callable")
    return cast(Callable[..., Any], found)


def digest(name: str) -> str | None:
    """A hash of the file that a path or an imported ``module:name`` stands for."""
    path: str | None = name
    if not os.path.isfile(name):
        module = sys.modules.get(name.partition(":")[0]) if ":" in name else None
        path = getattr(module, "__file__", None)
    if path is None or not os.path.isfile(path):
        return None
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
