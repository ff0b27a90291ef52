"""Any Python value as plain leaves, by their paths, which a file can hold and compare."""

import contextlib
import hashlib
import inspect
import os
import re
import uuid
from collections.abc import Mapping, Sequence
from enum import Enum
from functools import partial
from numbers import Number, Real
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from gymnasium import Env, Space, Wrapper
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv, VectorWrapper

from latent_envs.arrays import as_floats
from latent_envs.envs.base import LatentEnv
from latent_envs.errors import InvalidInputError
from latent_envs.tasks.layers import is_neutral

Leaves = dict[str, Any]

# Starts the leaf of what cannot be looked into.
UNREAD = "<unread "
# In MuJoCo's environments these are the picture's. Elsewhere a width can be a corridor's.
SIZES = ("width", "height")
# Arguments that change the picture, or that only a vector environment takes.
_COSMETIC = {"render_mode", "camera_id", "camera_name", "default_camera_config", "num_envs"}
_COSMETIC |= {"vectorization_mode", "autoreset_mode", "max_episode_steps"}
# The whole names under which Gymnasium and Python keep the picture, the seed and their own books.
_BOOKKEEPING = re.compile(
    r"__.*|_?(render_fps|screen_(width|height|dim)|isopen|viewer|mujoco_renderer|(np_random_)?seed"
    r"|ezpickle_(kw)?args|spec|cached_spec|saved_kwargs|metadata|abc_impl|is_protocol)"
)
_SPACES = re.compile(r"_?(single_)?(observation|action)_space")
_RUNNING = re.compile("live_(state|measurement|pending)|last_step|_episode_cost|_canvas")
# The classes whose objects hold no constant of the motion.
_IDLE = re.compile(
    r"(pygame|logging|matplotlib|random|numpy\.random|_thread|_io)\..*|mujoco\..*\.MjData"
)
# What a MuJoCo model's author sets, without its picture and what the compiler derives.
_OPTIONS = re.compile(
    r"timestep|gravity|wind|magnetic|density|viscosity|integrator|impratio|cone|solver"
    r"|(noslip_)?iterations|(dis|en)able(flags|actuator)|o_.*"
)
_PHYSICS = re.compile(
    r"qpos(0|_spring)|body_(mass|inertia|i?pos|i?quat|gravcomp)|mesh_vert|actuator_(trnid|gear|delay)"
    r"|(jnt|dof|geom|site|pair|eq|tendon|wrap|actuator|sensor|hfield|flex)_(pos|quat|size|axis|data"
    r"|(damping|stiffness)(poly)?|armature|friction(loss)?|sol(ref|imp).*|margin|gap|priority|fluid"
    r"|con(affinity|dim)|adhesion|surfacevel|lengthspring|active0|cutoff|.*(type|prm|limited)"
    r"|(ctrl|force|act|actfrc)?range)"
)
_DEEPEST, _MOST = 8, 2000
_THIS_PROCESS = uuid.uuid4().hex


def matters(owner: Any, name: str) -> bool:
    """Whether an argument of this name may change how ``owner`` moves."""
    is_mujoco = name in SIZES and any(kind.__name__ == "MujocoEnv" for kind in type(owner).__mro__)
    return not (name in _COSMETIC or is_mujoco)


def defaults_of(owner: Any) -> dict[str, Any]:
    """The constructor's named parameters, each with its default or ``inspect.Parameter.empty``."""
    parameters = list(inspect.signature(type(owner).__init__).parameters.values())[1:]
    return {item.name: item.default for item in parameters if "VAR" not in item.kind.name}


def attributes_of(owner: Any) -> dict[str, Any]:
    """An object's own attributes, and the data in its classes."""
    shared = {
        name: value
        for kind in reversed(type(owner).__mro__)
        for name, value in vars(kind).items()
        if isinstance(value, Real | str | np.ndarray | tuple | list | dict | Space)
    }
    slots = [name for name in getattr(owner, "__slots__", ()) if hasattr(owner, name)]
    own = {name: getattr(owner, name) for name in slots} | getattr(owner, "__dict__", {})
    skipped = [_BOOKKEEPING]
    # These spaces follow from other values, and differ between the single and the vector form.
    skipped += [_SPACES] * isinstance(owner, Wrapper | VectorEnv)
    skipped += [_RUNNING] * isinstance(owner, LatentEnv)
    return {
        name: value
        for name, value in (shared | own).items()
        if matters(owner, name) and not any(pattern.fullmatch(name) for pattern in skipped)
    }


def leaves_of(root: Any, path: str, core: Any = None, *, by_identity: bool = False) -> Leaves:
    """Arrays and code become hashes, and ``None`` has no leaf.

    Environments are looked into if there is a ``core``, which holds them, and they are not it.
    """
    found: Leaves = {}
    # Each object that was opened is kept, so that no other takes its id.
    waiting, opened = [(root, path, 0)], {}
    for value, place, depth in waiting:
        is_env = isinstance(value, Env | VectorEnv)
        if id(value) in opened or (is_env and (core is None or value.unwrapped is core)):
            continue
        if (plain := _plain(value)) is not None:
            found[place] = plain
        elif (parts := _parts(value)) is None:
            identity = f" {id(value)} of {_THIS_PROCESS}" * by_identity
            found[place] = f"{UNREAD}{type(value).__name__}{identity}>"
        elif parts and depth < _DEEPEST and len(waiting) < _MOST:
            opened[id(value)] = value
            for key, item in parts.items():
                step = f".{key}" if isinstance(key, str) else f"[{key}]"
                waiting.append((item, place + step, depth + 1))
        elif parts:
            found[place] = f"{UNREAD}{type(value).__name__}>"
    return found


def digest_of(value: Any) -> str:
    """A hash of a function's code and of the values that it reads."""
    return _hash(repr(leaves_of(value, "", by_identity=True)).encode())


def _hash(content: bytes) -> str:
    return f"#{hashlib.sha256(content).hexdigest()[:12]}"


def _plain(value: Any) -> Any:
    """A value that can be stored and compared as it is, or ``None``."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Enum | np.ufunc | BuiltinFunctionType | type):
        return getattr(value, "__name__", None) or str(value)
    if isinstance(value, int | float):
        return value if value == value else "NaN"
    if isinstance(value, str | os.PathLike):
        # A folder differs between machines, and is nobody else's business.
        return os.path.basename(value) if os.path.isabs(value) else str(value)
    if isinstance(value, Number | np.dtype | slice | range):
        return str(value)
    if isinstance(value, bytes | bytearray):
        return _hash(bytes(value))
    if isinstance(value, CodeType):
        inner = [_plain(item) if isinstance(item, CodeType) else item for item in value.co_consts]
        ordered = [sorted(map(repr, x)) if isinstance(x, frozenset) else x for x in inner]
        return _hash(value.co_code + repr((ordered, value.co_names)).encode())
    if isinstance(value, np.ndarray | list | tuple) or hasattr(type(value), "detach"):
        # In float32, the last bits in which two machines' results differ are gone.
        with contextlib.suppress(InvalidInputError), np.errstate(over="ignore"):
            numbers = as_floats(value, "").astype("<f4") + np.float32(0.0)
            if numbers.size:
                return str(numbers.tolist()) if numbers.size <= 4 else _hash(numbers.tobytes())
    return None


def _physics_of(model: Any) -> dict[str, Any]:
    found = {f"opt.{x}": getattr(model.opt, x) for x in filter(_OPTIONS.fullmatch, dir(model.opt))}
    for name in filter(_PHYSICS.fullmatch, dir(model)):
        array = getattr(model, name)
        # Where one machine computes a rotation's 0, another may get 1e-17.
        array = array.round(9) if name.endswith(("quat", "axis")) else array
        found[name] = array if array.size else "empty"
    return found


def _parts(value: Any) -> Mapping[Any, Any] | None:
    """What a value is made of, or ``None`` if it cannot be looked into."""
    # The types that SWIG makes, as for Box2D, have no module.
    kind = f"{getattr(type(value), '__module__', '')}.{type(value).__name__}"
    if isinstance(value, ModuleType | None) or _IDLE.fullmatch(kind):
        return {}
    if isinstance(value, Mapping):
        return value
    if isinstance(value, Sequence | np.ndarray):
        return dict(enumerate(value)) if getattr(value, "ndim", 1) else None
    if isinstance(value, Box):
        return {"low": value.low, "high": value.high}
    if isinstance(value, set | frozenset):
        return dict(enumerate(sorted(value, key=repr)))
    if isinstance(value, MethodType):
        return {"function": value.__func__, "self": value.__self__}
    if isinstance(value, partial):
        return {"function": value.func, "arguments": value.args, **value.keywords}
    if kind.startswith("numba.") and hasattr(value, "py_func"):
        value = value.py_func
    if isinstance(value, FunctionType):
        with contextlib.suppress(ValueError):  # A cell of its closure may still be empty.
            seen = inspect.getclosurevars(value)
            # Gymnasium's own functions are known by name, which no version of Python changes.
            is_known = str(value.__module__).startswith("gymnasium.")
            read = {**seen.nonlocals, **seen.globals}
            return {
                "code": value.__qualname__ if is_known else value.__code__,
                "defaults": value.__defaults__,
                "keywords": value.__kwdefaults__,
                **{
                    key: item for key, item in read.items() if not isinstance(item, Env | VectorEnv)
                },
            }
    if kind.endswith(".MjModel"):
        return _physics_of(value)
    while isinstance(value, Wrapper | VectorWrapper) and is_neutral(value):
        value = value.env
    if hasattr(value, "__dict__") or hasattr(value, "__slots__"):
        return {"class": type(value), **attributes_of(value)}
    return None
