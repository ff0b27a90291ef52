"""Packages as tables of names, each of which is imported when it is first used."""

import ast
import importlib
import importlib.util
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any


def lazy_names(name: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A module's ``__getattr__`` and ``__dir__``, for its submodules and the names that it imports.

    The imports stand under ``if TYPE_CHECKING``, so that editors read the same table.
    """
    module = sys.modules[name]

    @cache
    def sources() -> dict[str, str]:
        nodes = ast.walk(ast.parse(Path(str(module.__file__)).read_bytes()))
        imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
        return {alias.name: str(node.module) for node in imports for alias in node.names}

    def find(attribute: str) -> Any:
        if attribute.isidentifier() and not attribute.startswith("_"):
            if sources().get(attribute, name) != name:
                found = getattr(importlib.import_module(sources()[attribute]), attribute)
                return vars(module).setdefault(attribute, found)
            if hasattr(module, "__path__") and importlib.util.find_spec(f"{name}.{attribute}"):
                return importlib.import_module(f"{name}.{attribute}")
        raise AttributeError(f"module {name!r} has no attribute {attribute!r}")

    return find, lambda: sorted({*vars(module), *module.__all__})
