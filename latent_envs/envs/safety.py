"""What a user means by safe, in an environment that we did not write."""

import importlib
import math
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from latent_envs.arrays import as_floats
from latent_envs.errors import InvalidInputError

Predicate = Callable[[Any], Any]

_FORMS = 'INDEX:LOW:HIGH (either bound may be empty), "cost", "not-terminated" or module:predicate'
_FORMS += "; from Python also a function, or {index: (low, high)}"


def is_given(safe: Any) -> bool:
    """Whether the user said what is safe. An array has no truth value, and is refused later."""
    return isinstance(safe, np.ndarray) or bool(safe)


def allow_local_imports() -> None:
    """Let names that a user gives resolve in the current folder, which a console script omits."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def import_callable(name: str) -> Callable[..., Any]:
    """Import ``module:attribute``, from the current folder too."""
    module, _, attribute = name.partition(":")
    allow_local_imports()
    try:
        found = importlib.import_module(module)
        for part in attribute.split("."):
            found = getattr(found, part)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InvalidInputError(f"cannot import {name!r}: {error}") from error
    if not callable(found):
        raise InvalidInputError(f"{name!r} is not callable")
    return found


@dataclass(frozen=True, kw_only=True)
class Safety:
    """A step is safe if it meets every part that is given.

    ``bounds`` are ``(index, low, high)`` on the observation. ``predicate`` takes the observation
    and says whether it is safe; it may be named as ``"module:function"``. ``cost`` asks for
    ``info["cost"] == 0``, and ``termination`` counts a terminated episode as unsafe.
    """

    bounds: tuple[tuple[int, float, float], ...] = ()
    predicate: Predicate | str | None = None
    cost: bool = False
    termination: bool = False

    def __post_init__(self) -> None:
        if not (self.bounds or self.predicate or self.cost or self.termination):
            raise InvalidInputError(f"say what is safe: {_FORMS}")
        for index, low, high in self.bounds:
            if index < 0 or not low < high:
                raise InvalidInputError(
                    f"a safe bound needs an index from 0 and low < high, got {index}:{low}:{high}"
                )

    @classmethod
    def parse(cls, parts: Any) -> Self:
        """From command-line words, a predicate, ``{index: (low, high)}``, or a list of them."""
        if isinstance(parts, cls):
            return parts
        if isinstance(parts, str | Mapping) or not isinstance(parts, Iterable):
            parts = [parts]
        bounds, predicates, words = [], [], set()
        for part in parts:
            if isinstance(part, str) and part in ("cost", "not-terminated"):
                words.add(part)
            elif callable(part) or (isinstance(part, str) and part.count(":") == 1):
                predicates.append(part)
            else:
                bounds += _bounds(part)
        if len(predicates) > 1:
            raise InvalidInputError(f"give one safety predicate at most, got {predicates}")
        if predicates and isinstance(predicates[0], str):
            if not predicates[0].replace(":", ".").replace(".", "").isidentifier():
                raise InvalidInputError(f"cannot read {predicates[0]!r} as safe: use {_FORMS}")
            import_callable(predicates[0])
        return cls(
            bounds=tuple(bounds),
            predicate=next(iter(predicates), None),
            cost="cost" in words,
            termination="not-terminated" in words,
        )

    def to_stored(self) -> dict[str, Any]:
        """The form in which a model file keeps it. A predicate is kept by name only."""
        name = self.predicate
        if callable(name):
            name = f"{getattr(name, '__module__', '')}:{getattr(name, '__qualname__', name)}"
        return {
            "bounds": self.bounds,
            "predicate": name,
            "cost": self.cost,
            "termination": self.termination,
        }

    @classmethod
    def from_stored(cls, data: Mapping[str, Any]) -> Self:
        """Undo ``to_stored``. A file never chooses code to import, so a predicate is refused."""
        if data["predicate"] is not None:
            raise InvalidInputError(
                f"this model's safe set is the predicate {data['predicate']!r}, and a model file "
                "runs no code: say again what is safe, with --safe or safe="
            )
        return cls(**data)

    @cached_property
    def _test(self) -> Predicate | None:
        return (
            import_callable(self.predicate) if isinstance(self.predicate, str) else self.predicate
        )

    def excludes(self, observation: Any) -> bool:
        """Whether the observation alone shows a violation. One that is not finite does."""
        if not np.isfinite(observation).all():
            return True
        for index, low, high in self.bounds:
            if index >= len(observation):
                raise InvalidInputError(
                    f"a safe bound names entry {index}, but observations have {len(observation)}"
                )
            if not low <= observation[index] <= high:
                return True
        if self._test is None:
            return False
        try:
            answer = self._test(np.array(observation))
        except Exception as error:
            raise InvalidInputError(
                f"the safety predicate failed on {observation}: {type(error).__name__}: {error}"
            ) from error
        if not isinstance(answer, bool | np.bool_):
            raise InvalidInputError(
                f"the safety predicate must return True or False, got {answer!r}"
            )
        return not answer

    def violated(self, observation: Any, terminated: bool, info: Mapping[str, Any]) -> bool:
        """Whether the step that returned these was unsafe."""
        if self.cost:
            if "cost" not in info:
                raise InvalidInputError(
                    f'the environment gives no info["cost"]. Say what is safe: {_FORMS}'
                )
            cost = info["cost"]
            if not (
                cost <= 0.0 if type(cost) is float else (as_floats(cost, "the cost") <= 0).all()
            ):
                return True
        return (self.termination and bool(terminated)) or self.excludes(observation)


def _bounds(part: Any) -> list[tuple[int, float, float]]:
    try:
        triples = [part.split(":")] if isinstance(part, str) else [(i, *b) for i, b in part.items()]
        return [
            (
                int(index),
                -math.inf if low in ("", None) else float(low),
                math.inf if high in ("", None) else float(high),
            )
            for index, low, high in triples
        ]
    except (ValueError, TypeError, AttributeError) as error:
        raise InvalidInputError(f"cannot read {part!r} as safe: use {_FORMS}") from error
