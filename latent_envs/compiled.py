"""numba decorators with the library's settings.

Nothing uses ``fastmath``: the soundness arguments rely on IEEE rounding and on NaN failing every
comparison. Division by zero follows NumPy and gives infinity or NaN.
"""

import contextlib
import hashlib
import pickle
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.extending import is_jitted, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent


@cache
def source_digest(path: Path, package: Path = _PACKAGE) -> str:
    """A hash of one file, and of each module of the package that it imports, however indirectly."""
    sources, waiting = {}, [path]
    while waiting:
        file = waiting.pop()
        if file not in sources and file.is_file():
            sources[file] = file.read_bytes()
            pattern = rf"^from {package.name}([\w.]*) import (\w*)"
            for module, name in re.findall(pattern, sources[file].decode(), re.MULTILINE):
                stem = package.joinpath(*module.split("."))
                waiting += [stem.with_suffix(".py"), stem / f"{name}.py"]
                waiting += [stem / "__init__.py"] if module else []
    return hashlib.sha256(b"".join(sorted(sources.values()))).hexdigest()[:12]


class _Cache(FunctionCache):  # type: ignore[misc]
    """A cache whose faults only cost time: a full disk leaves empty files, for example."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling can raise anything.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError, EOFError, pickle.PickleError):
            super().save_overload(signature, result)


def compiled(function: Function) -> Function:
    """Compile on first use, and cache the machine code on disk if some folder can be written."""
    # numba's cache notices a change in the kernel's own file only, so after an upgrade a kernel
    # could run the old code of one that it calls. Its key holds the name, so the hash goes there.
    function.__qualname__ += "_" + source_digest(Path(function.__code__.co_filename))
    kernel = numba.njit(error_model="numpy", nogil=True)(function)
    with contextlib.suppress(RuntimeError):
        kernel._cache = _Cache(function)
    return cast(Function, kernel)


def precompile(kernel: Any, *arguments: Any) -> None:
    """Compile for arguments of these types, without a call. A plain function needs nothing."""
    if is_jitted(kernel):
        kernel.compile(tuple(map(numba.typeof, arguments)))


def equation(function: Function) -> Function:
    """Leave a function as plain Python, and let compiled code call it too.

    One definition then serves floats in a kernel, NumPy arrays, and the prover's symbols.
    """
    return cast(Function, register_jitable(error_model="numpy")(function))
