"""Telling the constants of an environment and its wrappers from their state, and comparing them."""

import inspect
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from gymnasium.vector import VectorWrapper

from latent_envs.tasks.layers import is_neutral
from latent_envs.tasks.origin import Origin
from latent_envs.tasks.stack import Stack
from latent_envs.tasks.values import UNREAD, Leaves, attributes_of, defaults_of, leaves_of, matters


def values_of(stack: Stack, wrappers: Sequence[Any]) -> tuple[Leaves, dict[str, Any]]:
    """Every value in the core and these wrappers, state included, by its path.

    Also gives the default of each attribute that bears the name of a constructor's parameter.
    """
    found: Leaves = {}
    given, core = {}, stack.core
    owners = {f"{type(layer).__name__} {at + 1}.": layer for at, layer in enumerate(wrappers)}
    for prefix, layer in {"": core, **owners}.items():
        # Most of Gymnasium's vector wrappers hold the single one that does their work.
        owner = getattr(layer, "wrapper", layer) if isinstance(layer, VectorWrapper) else layer
        # Gymnasium's wrappers keep their arguments in this function.
        defaults = defaults_of(owner) | ({"func": inspect.Parameter.empty} if prefix else {})
        for name, value in (attributes_of(owner) | (stack.remote or {}).get(id(owner), {})).items():
            if not (prefix and name == "env"):
                found |= leaves_of(value, prefix + name, core)
                if name.lstrip("_") in defaults:
                    given[prefix + name] = defaults[name.lstrip("_")]
    for name, value in ({} if core.spec is None else core.spec.kwargs).items():
        if matters(core, name) and not isinstance(value, Real | str | None):
            found |= leaves_of(value, f"the argument {name}", by_identity=True)
            given[f"the argument {name}"] = inspect.Parameter.empty
    return found, given


def _lineage(path: str) -> list[str]:
    """The paths from a leaf's attribute down to the leaf. ``Wrapper 1`` is no attribute."""
    return [path[: step.start()] for step in re.finditer(r"(?<! \d)\.|\[|$", path)]


def _is_under(path: str, places: Collection[str]) -> bool:
    return any(place in places for place in _lineage(path))


def _places(leaves: Leaves) -> set[str]:
    return {place for path in leaves for place in _lineage(path)}


def _changes(before: Leaves, now: Leaves) -> set[str]:
    """The places that differ. A list that has gained or lost an item differs as a whole."""
    found = {path for path in before.keys() & now.keys() if before[path] != now[path]}
    if one_sided := before.keys() ^ now.keys():
        shared = _places(before) & _places(now)
        for path in one_sided:
            place = next((place for place in _lineage(path) if place not in shared), path)
            found.add(place.rpartition("[")[0] if place.endswith("]") else place)
    return found


class Survey:
    """Looks at an environment as it runs. What holds still from the first reset on is constant."""

    def __init__(self, stack: Stack) -> None:
        self._owners = stack, [layer for layer in stack.layers if not is_neutral(layer)]
        self._first, self._given = values_of(*self._owners)
        self._late: set[str] | None = None
        self._varying: set[str] = set()

    def look(self) -> None:
        """The first call must follow a reset."""
        now, _ = values_of(*self._owners)
        if self._late is None:
            self._late, self._first = _changes(self._first, now), now
        self._varying |= _changes(self._first, now)

    def record(self, origin: Origin, *, has_run: bool) -> Origin:
        """Before any run, only the constructors' parameters are surely constants."""
        if has_run:
            self.look()
        still = {
            key: item for key, item in self._first.items() if not _is_under(key, self._varying)
        }
        if not has_run:
            sure = {key: item for key, item in still.items() if _is_under(key, self._given)}
            return replace(origin, constants=sure, varying=None, late=None)
        late = tuple(sorted((self._late or set()) - self._varying))
        return replace(origin, constants=still, varying=tuple(sorted(self._varying)), late=late)


def compare(
    origin: Origin, stack: Stack, wrappers: Sequence[Any], *, started: bool, is_twin: bool
) -> Iterator[tuple[str, str]]:
    """What stands against the recorded constants: sentences, each with its list in ``Coverage``.

    A constructor's parameter that differs refuses the model. Any other value may be a colour or a
    time stamp, so it is a doubt. Until the environment has ``started``, what a reset makes waits.
    Of a twin, which is another class under the same id, only what both hold is compared.
    """
    made, (now, given) = dict(origin.constants or {}), values_of(stack, wrappers)
    varying, unread = set(origin.varying or ()), set[str]()
    fetched = {name for data in (stack.remote or {}).values() for name in data}
    if origin.varying is None:
        yield "unchecked", "the attributes that are no constructor's parameters are as in training"
    robots = tuple(
        path.removesuffix("opt.timestep")
        for path in made.keys() & now.keys()
        if path.endswith(".opt.timestep")
    )
    unshared = {path for path in made.keys() ^ now.keys() if path.startswith(robots)}
    if unshared:
        yield "unchecked", "the fields that only one of two versions of MuJoCo has change nothing"
    for path in sorted((made.keys() | now.keys()) - unshared):
        old, new, lineage = made.get(path), now.get(path), _lineage(path)
        root, is_unread = lineage[0], str(new).startswith(UNREAD)
        if old == new:
            unread |= {root} if is_unread else set()
            continue
        is_known = old is not None or origin.varying is not None or root in given
        is_unmade = new is None and given.get(root) is None
        is_current = started and (stack.remote is None or root.rpartition(".")[2] in fetched)
        waits = not is_current and (is_unmade or _is_under(path, origin.late or ()))
        if is_known and not (waits or _is_under(path, varying) or (is_twin and None in (old, new))):
            # An object holds more than it was given, and a default of None is often filled in.
            in_object = any(f"{place}.class" in now for place in lineage)
            is_sure = given.get(root) is not None and not (in_object or is_unread)
            yield "differences" if is_sure else "doubts", f"{path} is {new}, the model's {old}"
    if unread:
        yield "unchecked", f"what cannot be read of {', '.join(sorted(unread))} is as in training"
