"""Finding a generator, a clock or a counter behind a function that is traced once and for all.

A comparison on some points would miss a gust that is rare, or a wind that sets in late.
"""

import contextlib
import random
import sys
import time
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from latent_envs.errors import TracingError
from latent_envs.tracing.watch import Watch

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_LIBRARIES = {*sys.stdlib_module_names, "numpy", "scipy"}


class Memory(Watch):
    """Watches what can be watched of the functions' values, and passes over the rest."""

    _is_random = False

    def require_unchanged(self) -> None:
        """Call this once the functions have run."""
        if self._is_random or not self.is_unchanged():
            cause = (
                "uses a random generator or a clock"
                if self._is_random
                else "changes a value that outlasts the call, such as a counter"
            )
            raise TracingError(
                f"{self._name} cannot be traced: it {cause}. It must depend on its arguments "
                "alone: let chance enter through the disturbance, and time through the state"
            )

    def _may_write(self, cause: str) -> None:
        """Only a write that does happen counts."""

    def _visit(self, value: Any) -> None:
        owner = getattr(value, "__self__", value) if callable(value) else value
        if isinstance(owner, _GENERATORS) or any(owner is x for x in (np.random, random, time)):
            self._is_random = True
        elif not _is_from_library(value):
            with contextlib.suppress(TracingError):
                super()._visit(value)

    def _visit_attributes(self, owner: Any) -> None:
        self._is_random |= owner is np and "random" in self._names
        with contextlib.suppress(TracingError):
            super()._visit_attributes(owner)


def _is_from_library(value: Any) -> bool:
    if value is np or not isinstance(value, FunctionType | ModuleType):
        return False
    name = value.__module__ if isinstance(value, FunctionType) else value.__name__
    return str(name).partition(".")[0] in _LIBRARIES
