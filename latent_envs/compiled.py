"""numba decorators with the library's settings.

Nothing uses ``fastmath``: the soundness arguments rely on IEEE rounding and on NaN failing every
comparison. Division by zero follows NumPy and gives infinity or NaN.
"""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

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


def compiled(function: Function) -> Function:
    """Compile on first use, and cache the machine code on disk."""
    # numba's cache notices a change in the kernel's own file only, so after an upgrade a kernel
    # could run the old code of one that it calls. Its key holds the name, so the hash goes there.
    function.__qualname__ += "_" + source_digest(Path(function.__code__.co_filename))
    return cast(Function, numba.njit(cache=True, error_model="numpy", nogil=True)(function))


def equation(function: Function) -> Function:
    """Leave a function as plain Python, and let compiled code call it too.

    One definition then serves floats in a kernel, NumPy arrays, and the prover's symbols.
    """
    return cast(Function, register_jitable(error_model="numpy")(function))
