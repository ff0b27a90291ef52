"""Tracing a user's function, through a copy of it that sees a NumPy which can hold terms.

``np.zeros(4)`` cannot store a term, and ``math.sin`` cannot take one. So the copy's globals and
closure name stand-ins for them. The user's function and the real modules are left as they are.
"""

import builtins
import contextlib
import math
from collections.abc import Callable
from functools import partial, reduce
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NoReturn

import numpy as np

from latent_envs.errors import TracingError
from latent_envs.tracing.graph import Graph
from latent_envs.tracing.terms import Term, Terms, call_function, call_ufunc, record, terms_in

_MATH = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2", "pow": "power"}
_MAKERS = {"zeros", "ones", "empty", "full", "eye", "identity", "array", "copy", "diag"}
_MAKERS |= {f"{name}_like" for name in ("zeros", "ones", "empty", "full")}
_CASTS = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)


def names_in(code: CodeType) -> set[str]:
    """The globals and attributes that some code names, with those of the functions within it."""
    inner = [names_in(item) for item in code.co_consts if isinstance(item, CodeType)]
    return set(code.co_names).union(*inner)


def _has_terms(value: Any) -> bool:
    return next(terms_in(value), None) is not None


def _refuse(arguments: Any, cause: str) -> NoReturn:
    """Through the recorder, which remembers it even if the function catches the error."""
    next(terms_in(arguments)).recorder.refuse(cause)


class _FloatKind(type):
    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, float | Term)


class _Float(float, metaclass=_FloatKind):
    """``float``, which lets a term through. NumPy reads it as the dtype float64."""

    dtype = np.dtype(np.float64)

    def __new__(cls, value: Any = 0.0) -> Any:
        if _has_terms(value):
            return value.item()
        return float(value)


def _extreme(own: Any, ufunc: Any, *values: Any, **options: Any) -> Any:
    items = list(values[0]) if len(values) == 1 else values
    return reduce(ufunc, items) if _has_terms(items) and not options else own(items, **options)


_BUILTINS = {
    "float": _Float,
    "max": partial(_extreme, max, np.maximum),
    "min": partial(_extreme, min, np.minimum),
}


class _NumPyFunction:
    def __init__(self, function: Any) -> None:
        self._function = function

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        function = self._function
        if isinstance(function, np.ufunc) and len(arguments) == function.nin and not options:
            return call_ufunc(function, "__call__", arguments, {})
        if function in _CASTS and _has_terms(arguments[:1]):
            dtype = np.dtype(options.pop("dtype", [*arguments, None][1]))
            if dtype not in (np.float64, object):
                _refuse(arguments, f"it rounds a variable to {dtype}")
            return function(arguments[0], dtype=object, **options).view(Terms)
        result = call_function(function, *arguments, **options)
        is_new = function.__name__ in _MAKERS and type(result) is np.ndarray
        return result.astype(object).view(Terms) if is_new and result.dtype == float else result


def _math_function(function: Any, *arguments: Any) -> Any:
    if not _has_terms(arguments):
        return function(*arguments)
    name = _MATH.get(function.__name__, function.__name__)
    if not isinstance(ufunc := getattr(np, name, None), np.ufunc):
        _refuse(arguments, f"it uses math.{name}")
    if name == "log" and len(arguments) == 2:
        return np.log(arguments[0]) / np.log(arguments[1])
    return reduce(ufunc, arguments, 0.0) if name == "hypot" else ufunc(*arguments)


class _Module:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _rebound(getattr(self._module, name), {})


def is_numpy_function(value: Any) -> bool:
    module = str(getattr(value, "__module__", ""))
    is_pure = module.partition(".")[0] == "numpy" and "random" not in module
    return isinstance(value, np.ufunc) or (is_pure and callable(value) and type(value) is not type)


def _rebound(value: Any, copies: dict[int, Any]) -> Any:
    if any(value is module for module in (np, np.linalg, math)):
        return _Module(value)
    if value is np.float64:
        return _Float
    if is_numpy_function(value) and not isinstance(value, type):
        return _NumPyFunction(value)
    if callable(value) and getattr(value, "__module__", None) == "math":
        return partial(_math_function, value)
    if isinstance(value, MethodType):
        return MethodType(_rebound(value.__func__, copies), value.__self__)
    if isinstance(value, partial):
        return partial(_rebound(value.func, copies), *value.args, **value.keywords)
    if not isinstance(value, FunctionType):
        return value
    if id(value) not in copies:
        cells = tuple(CellType() for _ in value.__closure__ or ())
        scope = {**value.__globals__, "__builtins__": vars(builtins) | _BUILTINS}
        copy = FunctionType(value.__code__, scope, value.__name__, value.__defaults__, cells)
        copy.__kwdefaults__, copies[id(value)] = value.__kwdefaults__, copy
        vars(copy).update(vars(value))
        for name in names_in(value.__code__) & scope.keys():
            scope[name] = _rebound(scope[name], copies)
        for cell, own in zip(cells, value.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # A cell may still be empty.
                cell.cell_contents = _rebound(own.cell_contents, copies)
    return copies[id(value)]


def traceable(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    """The function as it is called on terms. Any failure is a ``TracingError`` with its name."""
    copy = _rebound(function, {})

    def call(*arguments: Any) -> Any:
        term: Term | None = next(terms_in(arguments), None)
        try:
            result = copy(*arguments)
        except Exception as error:
            cause = term.recorder.refusal if term is not None else None
            own = error if isinstance(error, TracingError) else f"{type(error).__name__}: {error}"
            raise TracingError(f"{name} cannot be traced: {cause or own}") from error
        if term is not None and term.recorder.refusal is not None:
            raise TracingError(f"{name} cannot be traced: {term.recorder.refusal}")
        return result

    return call


def require_same(graph: Graph, function: Callable[..., Any], name: str, *rows: Any) -> None:
    """Refuse a graph that does not give what the function gives on these rows of arguments."""
    traced, points = graph(*rows), np.hstack(rows)
    shaken = points * (1.0 + 1e-14 * np.random.default_rng(0).uniform(-1.0, 1.0, points.shape))
    with np.errstate(all="ignore"):
        # Where rounding the arguments moves a value this much, so may any other rounding.
        blurs = 1e3 * np.nan_to_num(np.abs(graph(shaken) - traced), nan=0.0, posinf=0.0)
    for expected, blur, *arguments in zip(traced, blurs, *rows, strict=True):
        try:
            with np.errstate(all="ignore"):
                result = record(partial(function, *(item.copy() for item in arguments)))
        except (ArithmeticError, ValueError):
            continue  # The point is outside the function's domain.
        found = result(np.empty((1, 0)))[0]
        tolerance = 1e-9 * (np.abs(found) + np.abs(found).max(initial=0.0)) + 1e-12
        if found.shape != expected.shape or not (abs(found - expected) <= tolerance + blur).all():
            raise TracingError(
                f"{name} cannot be traced: it gives {found} on numbers, and {expected} as traced, "
                f"at {np.concatenate(arguments)}. It must depend on its arguments alone, and "
                "compute in float64"
            )
