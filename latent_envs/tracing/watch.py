"""Knowing when a traced function would give another graph.

A trace freezes what a function reads: its globals, its closure and their contents. ``Watch`` lists
all of that, and refuses a function that could read anything else, such as a clock or a generator.
"""

import builtins
import dis
import math
import operator
import uuid
from collections.abc import Callable, Iterable
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, Generic, NoReturn, TypeVar

import numpy as np

from latent_envs.errors import TracingError
from latent_envs.tracing.rebinding import is_numpy_function, names_in

Result = TypeVar("Result")

_BUILTINS = "abs all any dict enumerate float int len list map max min pow range reversed slice sum"
_PURE = {id(getattr(builtins, name)) for name in (*_BUILTINS.split(), "tuple", "zip")}
_PURE |= {id(item) for item in (np.float64, np.float32, np.int64, np.linalg, math)}
_IMPURE = {"random", "ma", "load", "loadtxt", "genfromtxt", "fromfile", "fromregex", "datetime64"}
_EFFECTS = {"STORE_GLOBAL", "STORE_ATTR", "DELETE_GLOBAL", "DELETE_ATTR", "IMPORT_NAME"}
_MUTATORS = {"append", "extend", "insert", "pop", "update", "setdefault", "clear", "STORE_SUBSCR"}
_HOOKS = ("__getattr__", "__getitem__", "__iter__", "__float__", "__array__", "__bool__", "__len__")
_MOST_VALUES, _MOST_BYTES = 2_000, 2**16


def _instructions(code: CodeType) -> Iterable[dis.Instruction]:
    yield from dis.get_instructions(code)
    for item in code.co_consts:
        yield from _instructions(item) if isinstance(item, CodeType) else ()


class Watch:
    """``TracingError`` says why these functions cannot be watched."""

    def __init__(self, functions: dict[str, Any]) -> None:
        self._getters: list[Callable[[], Any]] = []
        self._values: list[Any] = []
        self._arrays: list[Any] = []
        self._seen: dict[Any, Any] = {}
        self._holds_containers = False
        for self._name, function in functions.items():
            # Which attributes of an object are read is known only from the names in the code.
            self._names, self._owners = {"__call__"}, list[Any]()
            self._seen = {key: item for key, item in self._seen.items() if type(key) is tuple}
            self._visit(function)
            count = -1
            while count < (count := len(self._seen)):
                for owner in list(self._owners):
                    self._visit_attributes(owner)
            if self._holds_containers and self._names & _MUTATORS:
                self._may_write("it may change a list or a dictionary that it reads")
            self._holds_containers = False
        self._bytes = [array.tobytes() for array in self._arrays]

    def is_unchanged(self) -> bool:
        try:
            same = all(map(operator.is_, map(operator.call, self._getters), self._values))
        except (IndexError, ValueError):
            return False
        return same and list(map(np.ndarray.tobytes, self._arrays)) == self._bytes

    def _refuse(self, cause: str) -> NoReturn:
        raise TracingError(f"{self._name} is not traced: {cause}")

    def _may_write(self, cause: str) -> None:
        self._refuse(cause)

    def _follow(self, key: tuple[Any, ...], getter: Callable[[], Any]) -> None:
        try:
            value = getter()
        except ValueError:
            self._refuse("it reads a variable that has no value yet")
        if key not in self._seen:
            self._seen[key] = None
            self._getters.append(getter)
            self._values.append(value)
        self._visit(value)

    def _follow_entries(self, value: Any) -> None:
        self._follow((id(value),), value.__len__)
        getter = value.get if type(value) is dict else value.__getitem__
        for key in list(value) if type(value) is dict else range(len(value)):
            self._follow((id(value), key), partial(getter, key))

    def _visit(self, value: Any) -> None:
        is_constant = isinstance(value, int | float | str | slice | range | np.number | None)
        is_constant |= isinstance(value, CodeType)
        if is_constant or id(value) in _PURE or id(value) in self._seen:
            return
        self._seen[id(value)] = value
        if len(self._seen) > _MOST_VALUES:
            self._refuse(f"it reads more than {_MOST_VALUES:,} values, any of which may change")
        if type(value) is np.ndarray and value.dtype.kind in "fiub" and value.nbytes <= _MOST_BYTES:
            self._arrays += [value] * all(value is not known for known in self._arrays)
        elif type(value) in (list, dict):
            self._holds_containers = True
            # Lengths up to 256 are shared objects. A longer one would always seem to have changed.
            if len(value) > 256:
                self._refuse("it reads a list or dictionary of more than 256 values")
            self._follow_entries(value)
        elif isinstance(value, tuple) and not hasattr(value, "__dict__"):
            self._owners += [type(value)] * (type(value) is not tuple)
            for item in value:
                self._visit(item)
        elif isinstance(value, MethodType):
            self._visit((value.__func__, value.__self__))
        elif isinstance(value, partial):
            self._visit((value.func, value.args))
            self._follow_entries(value.keywords)
        elif isinstance(value, property):
            self._visit(value.fget)
        elif isinstance(value, staticmethod):
            self._visit(value.__func__)
        elif (callable(value) and getattr(value, "__module__", None) == "math") or (
            is_numpy_function(value) and getattr(value, "__name__", "random") not in _IMPURE
        ):
            pass
        elif isinstance(value, FunctionType):
            self._visit_function(value)
        elif isinstance(value, ModuleType | SimpleNamespace) or _is_plain_object(value):
            self._owners += [
                value,
                *([] if isinstance(value, ModuleType) else type(value).__mro__[:-1]),
            ]
        elif type(value).__name__ != "_tuplegetter":
            name = getattr(value, "__name__", None) or f"a {type(value).__name__}"
            self._refuse(f"it uses {name}, whose results may change unseen")

    def _visit_function(self, function: FunctionType) -> None:
        code, scope = function.__code__, function.__globals__
        self._names |= names_in(code)
        for step in _instructions(code):
            writes_cell = step.opname == "STORE_DEREF" and step.argval in code.co_freevars
            if step.opname in _EFFECTS or writes_cell:
                self._may_write(f"it assigns or imports {step.argval}")
            self._names |= {step.opname} & _MUTATORS
            if step.opname == "LOAD_GLOBAL":
                self._follow((id(scope), step.argval), partial(scope.get, step.argval))
                self._visit(None if step.argval in scope else getattr(builtins, step.argval, None))
        for cell in function.__closure__ or ():
            self._follow((id(cell),), partial(getattr, cell, "cell_contents"))
        # A notebook that reloads a module replaces these within the same function.
        for name in ("__code__", *["__defaults__"] * bool(function.__defaults__)):
            self._follow((id(function), name), partial(getattr, function, name))
        if function.__kwdefaults__:
            self._follow_entries(function.__kwdefaults__)
        self._owners += [function] * bool(vars(function))

    def _visit_attributes(self, owner: Any) -> None:
        if owner is np:
            for name in self._names & _IMPURE:
                self._refuse(f"it uses np.{name}")
            return
        if isinstance(owner, ModuleType) and "__getattr__" in vars(owner):
            self._refuse(f"it uses the module {owner.__name__}")
        known = [kind for kind in type(owner).__mro__[:-1] if kind.__module__ != "builtins"]
        for name in sorted(self._names):
            if name in vars(owner) or any(name in vars(kind) for kind in known):
                self._follow((id(owner), name), partial(_attribute, owner, name))


def _attribute(owner: Any, name: str) -> Any:
    return vars(owner).get(name)


def _is_plain_object(value: Any) -> bool:
    """Whether all that it gives comes from its attributes, and from methods in Python."""
    kind: Any = type(value)
    is_python = all(
        base.__flags__ & 512 and base.__new__ is object.__new__ for base in kind.__mro__[:-1]
    )
    hooks = any(hasattr(kind, name) for name in _HOOKS)
    operators = any(
        hasattr(kind, f"__{r}{name}__")
        for r in ("", "r")
        for name in ("add", "sub", "mul", "matmul", "truediv")
    )
    reads_plainly = kind.__getattribute__ is object.__getattribute__
    return is_python and hasattr(value, "__dict__") and reads_plainly and not (hooks or operators)


class Retracer(Generic[Result]):
    """Keeps ``build(size)`` until the size, or anything that the functions read, changes."""

    def __init__(self, build: Callable[[int], Result], functions: dict[str, Any]) -> None:
        self._build, self._functions, self.token = build, functions, uuid.uuid4().hex
        self._kept: tuple[int, Watch, Result] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_kept": None}

    def __call__(self, size: int) -> Result:
        kept = self._kept
        if kept is None or kept[0] != size or not kept[1].is_unchanged():
            watch = Watch(self._functions)
            kept = (size, watch, self._build(size))
            if not watch.is_unchanged():
                raise TracingError("the functions are not traced: they change what they read")
            self._kept = kept
        return kept[2]
