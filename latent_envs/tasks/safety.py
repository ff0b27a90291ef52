"""What a user means by safe, in an environment that we did not write."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from latent_envs.arrays import as_floats
from latent_envs.errors import InvalidInputError
from latent_envs.tasks.values import digest_of
from latent_envs.user_code import import_callable

Predicate = Callable[[Any], Any]

_FORMS = (
    'INDEX:LOW:HIGH or INFO_KEY:LOW:HIGH (either bound may be empty), "cost", "not-terminated" or '
    "module:predicate; from Python also a function, or {index or info key: (low, high)}"
)


def is_given(safe: Any) -> bool:
    """Whether the user said what is safe. An array has no truth value, and is refused later."""
    return isinstance(safe, np.ndarray) or bool(safe)


@dataclass(frozen=True, kw_only=True)
class Safety:
    """A step is safe if it meets every part that is given.

    ``bounds`` are ``(index, low, high)`` on the observation, and ``info_bounds`` are
    ``(key, low, high)`` on every number of ``info[key]``. ``predicate`` takes the observation
    and says whether it is safe; it may be named as ``"module:function"``. ``cost`` asks for
    ``info["cost"] == 0``, and ``termination`` counts a terminated episode as unsafe.
    """

    bounds: tuple[tuple[int, float, float], ...] = ()
    info_bounds: tuple[tuple[str, float, float], ...] = ()
    predicate: Predicate | str | None = None
    cost: bool = False
    termination: bool = False
    # Set by ``over``: the space of nested observations, by which they are flattened.
    nesting: Any = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        if not (self.bounds or self.predicate or self.needs_steps):
            raise InvalidInputError(f"say what is safe: {_FORMS}")
        for index, low, high in self.bounds:
            if index < 0 or not low < high:
                raise InvalidInputError(
                    f"a safe bound needs an index from 0 and low < high, got {index}:{low}:{high}"
                )
        for key, low, high in self.info_bounds:
            if not key or not low < high:
                raise InvalidInputError(
                    f"a safe bound needs an index or a key, and low < high, got {key}:{low}:{high}"
                )

    def over(self, space: Any) -> Self:
        """The same set, with indices that count along ``spaces.flatten`` in a nested space."""
        return (
            replace(self, nesting=space) if isinstance(space, spaces.Dict | spaces.Tuple) else self
        )

    @property
    def needs_steps(self) -> bool:
        """Whether observations alone cannot show every violation."""
        return bool(self.cost or self.termination or self.info_bounds)

    @property
    def info_keys(self) -> tuple[str, ...]:
        """The entries of ``info`` that are read."""
        return ("cost",) * self.cost + tuple(key for key, _, _ in self.info_bounds)

    @classmethod
    def parse(cls, parts: Any) -> Self:
        """From command-line words, a predicate, ``{index or key: (low, high)}``, or a list."""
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
            bounds=tuple(bound for bound in bounds if isinstance(bound[0], int)),
            info_bounds=tuple(sorted(bound for bound in bounds if isinstance(bound[0], str))),
            predicate=next(iter(predicates), None),
            cost="cost" in words,
            termination="not-terminated" in words,
        )

    def to_stored(self) -> dict[str, Any]:
        """The form in which a model file keeps it. Of a predicate, that is a name and a hash."""
        name = self.predicate
        if callable(name):
            name = f"{getattr(name, '__module__', '')}:{getattr(name, '__qualname__', name)}"
        parts = {"bounds": self.bounds, "cost": self.cost, "termination": self.termination}
        # Two lambdas share a name, and an edited function keeps its own.
        known_by = {} if name is None else {"digest": digest_of(self._test)}
        # Left out when empty, so that files without such bounds keep their fingerprints.
        on_info = {"info_bounds": self.info_bounds} if self.info_bounds else {}
        return {**parts, "predicate": name, **known_by, **on_info}

    @property
    def words(self) -> list[str]:
        """The parts other than a predicate, as ``--safe`` takes them."""
        both = (*self.bounds, *self.info_bounds)
        bounds = [f"{place}:{float(low)!r}:{float(high)!r}" for place, low, high in both]
        return bounds + ["cost"] * self.cost + ["not-terminated"] * self.termination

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
        if not _is_finite(observation):
            return True
        for index, low, high in self.bounds:
            if not low <= self._entry(observation, index) <= high:
                return True
        if self._test is None:
            return False
        try:
            answer = self._test(
                np.array(observation)
                if isinstance(observation, np.ndarray | list)
                else copy.deepcopy(observation)
            )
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
        for key, low, high in self.info_bounds:
            least, most = _span(info, key)
            if not (low <= least and most <= high and math.isfinite(most - least)):
                return True
        return (self.termination and bool(terminated)) or self.excludes(observation)

    def _entry(self, observation: Any, index: int) -> Any:
        if self.nesting is not None and isinstance(observation, Mapping | tuple):
            observation = spaces.flatten(self.nesting, observation)
        if isinstance(observation, Mapping):
            raise InvalidInputError(
                f"a safe bound names entry {index}, but observations are dictionaries: give a "
                "predicate, or a bound on a key of info"
            )
        entries = np.ravel(observation)
        if index >= len(entries):
            raise InvalidInputError(
                f"a safe bound names entry {index}, but observations have {len(entries)}"
            )
        return entries[index]

    def excess(self, observation: Any, info: Mapping[str, Any]) -> float:
        """How far a step went beyond its bounds, or its ``info["margin"]`` below zero, in all."""
        spans = [(self._entry(observation, index),) * 2 for index, _, _ in self.bounds]
        spans += [_span(info, key) for key, _, _ in self.info_bounds]
        total = sum(
            max(low - least, most - high, 0.0)
            for (_, low, high), (least, most) in zip(
                (*self.bounds, *self.info_bounds), spans, strict=True
            )
        )
        if self.cost and isinstance(info.get("margin"), float):
            total += max(-info["margin"], 0.0)
        return math.inf if math.isnan(total) else float(total)


def implies(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Whether every step that is safe by one stored ``Safety`` is surely safe by the other."""
    known_by = "digest" if "digest" in first and "digest" in second else "predicate"
    same = first[known_by] == second[known_by] and "<" not in str(first[known_by])
    held, wanted = ((*side["bounds"], *side.get("info_bounds", ())) for side in (first, second))
    return (
        (second["predicate"] is None or same)
        and all(first[word] or not second[word] for word in ("cost", "termination"))
        and all(
            max([-math.inf, *(own[1] for own in held if own[0] == place)]) >= low
            and min([math.inf, *(own[2] for own in held if own[0] == place)]) <= high
            for place, low, high in wanted
        )
    )


def _is_finite(observation: Any) -> bool:
    if type(observation) is np.ndarray:
        return bool(np.count_nonzero(np.isfinite(observation)) == observation.size)
    if isinstance(observation, Mapping):
        return all(map(_is_finite, observation.values()))
    if isinstance(observation, tuple | list):
        return all(map(_is_finite, observation))
    return (
        observation is None or isinstance(observation, str) or bool(np.isfinite(observation).all())
    )


def _span(info: Mapping[str, Any], key: str) -> tuple[float, float]:
    """The least and the largest number under a key."""
    if key not in info:
        raise InvalidInputError(
            f'a safe bound names info["{key}"], but a step gives only {sorted(map(str, info))}'
        )
    value = info[key]
    if isinstance(value, float):
        return float(value), float(value)
    values = as_floats(value, f'info["{key}"]')
    if not values.size:
        raise InvalidInputError(f'a safe bound names info["{key}"], which is empty')
    return float(values.min()), float(values.max())


def _place(name: Any) -> int | str:
    """An index of the observation, or else a key of ``info``."""
    if isinstance(name, str) and not name.strip().lstrip("+-").replace(".", "").isdigit():
        return name
    return int(name)


def _bounds(part: Any) -> list[tuple[Any, float, float]]:
    try:
        triples = (
            [part.rsplit(":", 2)] if isinstance(part, str) else [(i, *b) for i, b in part.items()]
        )
        return [
            (
                _place(index),
                -math.inf if low in ("", None) else float(low),
                math.inf if high in ("", None) else float(high),
            )
            for index, low, high in triples
        ]
    except (ValueError, TypeError, AttributeError) as error:
        raise InvalidInputError(f"cannot read {part!r} as safe: use {_FORMS}") from error
