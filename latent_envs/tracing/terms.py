"""Terms: stand-ins for numbers, alone or in NumPy arrays, that record what is done to them."""

import math
from collections.abc import Callable, Iterator
from functools import partial, reduce
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from latent_envs.errors import TracingError
from latent_envs.tracing.graph import Graph
from latent_envs.tracing.operations import NUMBER, ON_NUMBERS
from latent_envs.tracing.recorder import Recorder

_COMPARISON = "a comparison, as in `if` or np.where: use np.minimum, np.maximum, np.clip or np.tanh"
_COMPARISONS = {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"}


class _NumPyProtocols:
    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return call_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return call_function(function, *arguments, **options)


def _operator(name: str, *, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Term", other: Any) -> Any:
        pair = (other, self) if reflected else (self, other)
        return apply(name, *pair) if isinstance(other, Term | Real) else ON_NUMBERS[name](*pair)

    return method


def _refusal(what: str) -> Callable[..., NoReturn]:
    def method(self: "Term", *_: Any) -> NoReturn:
        self.recorder.refuse(f"it uses {what}")

    return method


class Term(_NumPyProtocols):
    """One real value that depends on the inputs."""

    __slots__ = ("place", "recorder")
    shape, ndim, size = (), 0, 1

    def __init__(self, recorder: Recorder, place: int) -> None:
        self.recorder, self.place = recorder, place

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", reflected=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", reflected=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", reflected=True)
    __pow__, __rpow__ = _operator("power"), _operator("power", reflected=True)
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = __bool__ = _refusal(_COMPARISON)
    __float__ = _refusal("float(), a function of `math` or an array of floats on a variable")
    __int__ = __round__ = __floor__ = __ceil__ = __trunc__ = _refusal("int(), round or floor")
    __mod__ = __rmod__ = _refusal("the remainder %")
    __floordiv__ = __rfloordiv__ = _refusal("the floor division //")

    def __neg__(self) -> Any:
        return self * -1.0

    def __abs__(self) -> Any:
        return apply("absolute", self)

    def item(self, *_: Any) -> "Term":
        return self

    __pos__ = __copy__ = __deepcopy__ = copy = item

    def __getattr__(self, name: str) -> Any:
        """On a plain array of objects, NumPy looks for a function as a method of each."""
        if not isinstance(ufunc := getattr(np, name, None), np.ufunc):
            raise AttributeError(f"a traced number has no attribute {name!r}")
        return partial(ufunc, self)


class Terms(_NumPyProtocols, np.ndarray[Any, Any]):
    """An array of terms and floats."""

    def astype(self, dtype: Any, *_: Any, **options: Any) -> Any:
        if np.dtype(dtype) in (np.float64, object):
            return self.copy() if options.get("copy", True) else self
        return self.view(np.ndarray).astype(dtype)


def terms_in(value: Any) -> Iterator[Term]:
    if isinstance(value, Term):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from terms_in(item)
    elif isinstance(value, np.ndarray) and value.dtype == object:
        yield from terms_in(value.tolist())


def _place(recorder: Recorder, value: Any) -> int:
    if isinstance(value, Term) and value.recorder is recorder:
        return value.place
    if isinstance(value, bool) or not isinstance(value, Real):
        recorder.refuse(f"it gives {value!r:.60} where a number is needed")
    return recorder.number(float(value))


def _roots_of_squares(term: Term) -> list[Any] | None:
    """The values whose squares add up to this term, if it is written so."""
    recorder, waiting = term.recorder, [term.place]
    roots: list[Any] = []
    while waiting and len(roots) < 64:
        name, *operands = recorder.nodes[waiting.pop()]
        if name == "add":
            waiting += operands[::-1]
        elif name == "multiply" and operands[0] == operands[1]:
            roots.append(Term(recorder, operands[0]))
        elif name == NUMBER and operands[0] >= 0.0:
            roots.append(math.sqrt(operands[0]))
        else:
            return None
    return None if waiting else roots


def _power(base: Term, exponent: float) -> Any:
    """Whole and half powers as products, which are defined for more bases than exp(p·log x)."""
    if exponent < 0.0:
        return 1.0 / _power(base, -exponent)
    if exponent % 1.0:
        return _power(base, exponent - 0.5) * apply("sqrt", base)
    if exponent == 0.0:
        return 1.0
    half = _power(base, exponent // 2)
    return half * half * (base if exponent % 2 else 1.0)


def _simplified(name: str, a: Any, b: Any = None) -> Any:
    """A shorter form of the same value, or ``None``."""
    if name == "sqrt" and (roots := _roots_of_squares(a)):
        # A norm has a bounded slope at zero, which the root of a sum would hide.
        return reduce(partial(apply, "hypot"), roots, 0.0)
    if isinstance(b, Term) and name in ("add", "multiply", "hypot", "maximum", "minimum"):
        a, b = b, a
    if isinstance(a, Term) and isinstance(b, Term) and name in ("maximum", "minimum"):
        return a if a.place == b.place else None
    if type(b) is not float:
        return None
    neutral = {"add": 0, "subtract": 0, "multiply": 1, "divide": 1}
    if b == (neutral | {"maximum": -math.inf, "minimum": math.inf}).get(name):
        return a
    if name == "multiply" and b == 0.0 and a.recorder.is_total[a.place]:
        return 0.0
    if name == "hypot" and b == 0.0:
        return abs(a)
    if name == "power" and abs(b) <= 64.0 and (2.0 * b).is_integer():
        return _power(a, b)
    return None


def apply(name: str, *operands: Any) -> Any:
    """One of a graph's operations, on terms or numbers."""
    values = [item if isinstance(item, Term) else float(item) for item in operands]
    recorder = next((item.recorder for item in values if isinstance(item, Term)), None)
    if recorder is None:
        with np.errstate(all="ignore"):
            return float(ON_NUMBERS[name](*values))
    if name in ("hypot", "multiply"):
        # |a| gives the same norm and the same square as a, which has no corner.
        same = name == "hypot" or values[0] is values[1]
        values = [_without_abs(item) if same else item for item in values]
    if (shorter := _simplified(name, *values)) is not None:
        return shorter
    return Term(recorder, recorder.operation(name, *(_place(recorder, item) for item in values)))


def _without_abs(value: Any) -> Any:
    node = value.recorder.nodes[value.place] if isinstance(value, Term) else ("",)
    return Term(value.recorder, node[1]) if node[0] == "absolute" else value


_RULES: dict[str, Callable[..., Any]] = {name: partial(apply, name) for name in ON_NUMBERS}
_RULES |= {
    "negative": lambda a: -a,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "fabs": abs,
    "square": lambda a: a * a,
    "reciprocal": lambda a: apply("divide", 1.0, a),
    "float_power": _RULES["power"],
    "clip": lambda a, low, high: apply("minimum", apply("maximum", a, low), high),
    "sinh": lambda a: 0.5 * (np.exp(a) - np.exp(-a)),
    "cosh": lambda a: 0.5 * (np.exp(a) + np.exp(-a)),
    "arcsin": lambda a: np.arctan2(a, np.sqrt(1.0 - a * a)),
    "arccos": lambda a: 0.5 * np.pi - np.arcsin(a),
    "exp2": lambda a: apply("power", 2.0, a),
    "expm1": lambda a: np.exp(a) - 1.0,
    "log1p": lambda a: np.log(1.0 + a),
    "log2": lambda a: np.log(a) / math.log(2.0),
    "log10": lambda a: np.log(a) / math.log(10.0),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (np.pi / 180.0)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180.0 / np.pi)),
}


def as_terms(value: Any) -> Any:
    """An array of objects as ``Terms``, also within a list or tuple. Anything else is kept."""
    if type(value) in (list, tuple):
        return type(value)(map(as_terms, value))
    return value.view(Terms) if type(value) is np.ndarray and value.dtype == object else value


def _plain(value: Any) -> Any:
    """With no ``Terms`` in it, so that NumPy does not hand the call back."""
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return np.asarray(value) if isinstance(value, Terms) else value


def _on_numbers(function: Any, arguments: Any, options: dict[str, Any]) -> Any:
    """Run on floats what holds no term yet. Writes and views still reach the ``Terms`` given."""
    copies: list[tuple[Terms, Any]] = []

    def as_floats(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(as_floats, value))
        if not isinstance(value, Terms):
            return value
        copies.append((value, np.asarray(value, float)))
        return copies[-1][1]

    given = as_floats(arguments), {key: as_floats(value) for key, value in options.items()}
    before = [copy.copy() for _, copy in copies]
    result = function(*given[0], **given[1])
    for (own, copy), old in zip(copies, before, strict=True):
        if copy.tobytes() != old.tobytes():
            own[...] = copy
    parts = result if type(result) in (list, tuple) else [result]
    for own, copy in copies:
        if result is copy:
            return own
        if any(type(part) is np.ndarray and np.may_share_memory(part, copy) for part in parts):
            return as_terms(function(*_plain(arguments), **options))
    return result


def call_ufunc(ufunc: Any, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    name, (out,) = ufunc.__name__, options.pop("out", (None,))
    if (term := next(terms_in(inputs), None)) is None:
        result = _on_numbers(getattr(ufunc, method), inputs, options)
    elif name in _RULES or name == "matmul":
        rule = (
            ufunc if name == "matmul" else np.frompyfunc(_RULES[name], ufunc.nin, 1, identity=None)
        )
        if (dtype := np.dtype(options.pop("dtype", None))) not in (np.float64, object):
            term.recorder.refuse(f"it rounds a variable to {dtype}")
        if name == "hypot" and method == "reduce":
            options.setdefault("initial", 0.0)
        arrays = [np.asarray(item, dtype=object) for item in inputs]
        result = as_terms(getattr(rule, method)(*arrays, **options))
    else:
        term.recorder.refuse(f"it uses {_COMPARISON if name in _COMPARISONS else f'np.{name}'}")
    if out is None:
        return result
    out[...] = result
    return out


def _solve(matrix: Any, right: Any) -> Any:
    """Elimination that swaps rows only for a pivot that is always zero, as suits a mass matrix."""
    size = len(matrix)
    rows = list(
        np.column_stack([np.asarray(matrix, object), np.asarray(right, object)]).view(Terms)
    )
    for k in range(size):
        pivot = next((i for i in range(k, size) if isinstance(rows[i][k], Term) or rows[i][k]), k)
        rows[k], rows[pivot] = rows[pivot], rows[k]
        rows[k] = rows[k] / rows[k][k]
        rows = [row if i == k else row - row[k] * rows[k] for i, row in enumerate(rows)]
    return np.array(rows, object)[:, size:].reshape(np.shape(right))


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    values, options = np.asarray(x, object).view(Terms), {"axis": axis, "keepdims": keepdims}
    is_vector = values.ndim == 1 or isinstance(axis, int)
    if ord in (None, "fro") or (ord == 2 and is_vector):
        return np.sqrt((values * values).sum(**options))
    if ord not in (1, np.inf) or not is_vector:
        raise TypeError(f"ord={ord} is not supported")
    return abs(values).sum(**options) if ord == 1 else abs(values).max(**options)


def _through_terms(name: str) -> Callable[..., Any]:
    return lambda a, *rest, **options: getattr(np.asarray(a, object).view(Terms), name)(
        *rest, **options
    )


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda matrix: _solve(matrix, np.eye(len(matrix))),
    np.clip: lambda a, a_min=None, a_max=None: _through_terms("clip")(a, a_min, a_max),
    **dict.fromkeys((np.max, np.amax), _through_terms("max")),
    **dict.fromkeys((np.min, np.amin), _through_terms("min")),
}


def call_function(function: Any, *arguments: Any, **options: Any) -> Any:
    """Any function of NumPy's. Most only move entries or add them, and work on objects as is."""
    if (term := next(terms_in([arguments, list(options.values())]), None)) is None:
        return _on_numbers(function, arguments, options)
    own = _FUNCTIONS.get(function) or getattr(function, "_implementation", function)
    try:
        return as_terms(own(*_plain(arguments), **{k: _plain(v) for k, v in options.items()}))
    except (TypeError, AttributeError, TracingError) as error:
        term.recorder.refusal = None
        term.recorder.refuse(f"it uses np.{function.__name__} in a way that fails: {error}")


def record(function: Callable[..., Any], *sizes: int) -> Graph:
    """The graph of a function of arrays of these sizes. Its result is flattened."""
    recorder = Recorder(sum(sizes))
    inputs = np.array([Term(recorder, place) for place in range(sum(sizes))], dtype=object)
    with np.errstate(all="ignore"):
        result = function(
            *(part.copy().view(Terms) for part in np.split(inputs, np.cumsum(sizes))[:-1])
        )
    if recorder.refusal is not None:
        raise recorder.refusal
    return recorder.finish([_place(recorder, value) for value in _flattened(result)])


def _flattened(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    is_nested = isinstance(value, list | tuple)
    return [leaf for item in value for leaf in _flattened(item)] if is_nested else [value]


def on_terms(graph: Graph, *parts: Any) -> Any:
    """A graph's outputs as an array of terms, to build another graph with."""
    return np.array(graph.replay(_flattened(parts), apply), dtype=object).view(Terms)
