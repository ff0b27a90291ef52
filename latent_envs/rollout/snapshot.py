"""Everything that an environment and its wrappers hold, in a form that is quick to copy.

``copy.deepcopy`` will not do. It builds a MuJoCo environment anew from its arguments, leaves
closures pointing at the original, cuts views from their arrays and fails on windows. A snapshot
is a pickle that never leaves the process, so it can refer to live objects where that is right.
"""

import copy
import io
import logging
import pickle
import sys
import threading
import types
from collections.abc import Callable
from functools import cache
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import EzPickle

from latent_envs.errors import CopyError
from latent_envs.rollout.randomness import GENERATORS

# Wrappers that only count, check, record or restart. A copy runs on without them.
_BYSTANDERS = {
    "gymnasium": {
        "Autoreset",
        "HumanRendering",
        "OrderEnforcing",
        "PassiveEnvChecker",
        "RecordEpisodeStatistics",
        "RecordVideo",
        "RenderCollection",
        "TimeLimit",
    },
    "stable_baselines3": {"Monitor"},
}
_DISPLAYS = {
    "gymnasium": {"MujocoRenderer"},
    "latent_envs": {"Canvas"},
    "matplotlib": {"Figure", "Axes"},
    "pygame": {"Clock", "Font", "Surface", "Window"},
}
_KNOWN_PACKAGES = {"builtins", "collections", "copyreg", "gymnasium", "latent_envs", "numpy"}
_CONSTANTS = (type, types.ModuleType, types.CodeType, np.dtype, np.ufunc, EnvSpec, logging.Logger)
_FLAT_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)
_LOCKS = {type(threading.Lock()): threading.Lock, type(threading.RLock()): threading.RLock}
_OWN_PAIR = "Pass save_state= and restore_state=, or use a learned filter, which needs no copy."


def _is_listed(kind: type, table: dict[str, set[str]]) -> bool:
    return kind.__name__ in table.get(kind.__module__.partition(".")[0], ())


def without_bystanders(env: Any) -> Any:
    """The outermost layer that has a say in what a step does."""
    while _is_listed(type(env), _BYSTANDERS):
        env = env.env
    return env


class Spares:
    """The generators and MuJoCo states that snapshots use in turn, since making them is slow."""

    def __init__(self) -> None:
        self._held: dict[int, tuple[Any, Any]] = {}
        self._before = self._held

    def renew(self) -> None:
        """Forget those that the last snapshot did not ask for."""
        self._before, self._held = self._held, {}

    def of(self, original: Any) -> Any:
        # The original is kept beside its spare, so that its id cannot be given to another object.
        pair = self._before.get(id(original)) or (original, copy.deepcopy(original))
        self._held[id(original)] = pair
        return pair[1]

    def __reduce__(self) -> tuple[Any, ...]:
        return Spares, ()


class Snapshot:
    """The state of ``env`` now. Its copies share spares, so only the latest one may be used.

    Objects in ``shared``, and those of a class that sets ``is_constant``, are not copied.

    A user's function may reach the original through a global, and must not find it standing still.
    So from ``copy`` until ``give_back``, each original layer shows the attributes of its copy, and
    a MuJoCo robot moves in its own ``MjData``.
    """

    def __init__(self, env: Any, spares: Spares, shared: tuple[Any, ...] = ()) -> None:
        spares.renew()
        writer = _Writer(spares, shared, env.unwrapped)
        try:
            writer.dump(without_bystanders(env))
            writer.dump(writer.envs)
        except Exception as error:
            raise CopyError(f"{_culprit(env, shared)} ({error}). {_OWN_PAIR}") from error
        self._bytes, self._outside = writer.file.getvalue(), writer.outside
        self._originals = [(layer, vars(layer)) for layer in writer.envs]
        # Pairs of an original and its spare.
        self.generators, self._physics = writer.generators, writer.physics
        for data, saved in self._physics:
            _copy_physics(saved, data)
        # A user's step may edit a MuJoCo model, to move a body or to change the wind. Gymnasium's
        # own never do, and copying one costs as much as several steps.
        self._models = writer.models if writer.has_foreign_code else []

    def copy(self) -> Any:
        """The environment as it was, but for its generators, which the caller must set."""
        for data, saved in self._physics:
            _copy_physics(data, saved)
            data.warning.number[:] = 0
        for index, model in self._models:
            self._outside[index] = copy.copy(model)
        reader = _Reader(io.BytesIO(self._bytes))
        reader.outside = self._outside
        env = reader.load()
        for (layer, _), twin in zip(self._originals, reader.load(), strict=True):
            object.__setattr__(layer, "__dict__", vars(twin))
        return env

    def give_back(self) -> None:
        """Leave the original as it was."""
        for layer, attributes in self._originals:
            object.__setattr__(layer, "__dict__", attributes)
        for data, saved in self._physics:
            _copy_physics(data, saved)

    def diverged(self) -> bool:
        """Whether MuJoCo gave up in the latest copy. It then resets itself to a healthy pose."""
        return any(np.count_nonzero(data.warning.number) for data, _ in self._physics)


def _copy_physics(target: Any, source: Any) -> None:
    """Unlike set_state, this keeps the solver's warm start and the positions of the bodies."""
    sys.modules["mujoco"].mj_copyData(target, source.model, source)


class _Reader(pickle.Unpickler):
    outside: list[Any]

    def persistent_load(self, index: int) -> Any:
        return self.outside[index]


class _Writer(pickle.Pickler):
    def __init__(self, spares: Spares, shared: tuple[Any, ...], core: Any) -> None:
        self.file = io.BytesIO()
        super().__init__(self.file, pickle.HIGHEST_PROTOCOL)
        self._spares, self._core = spares, core
        self.envs: list[Any] = []
        self.outside: list[Any] = list(shared)
        self.generators: list[tuple[Any, Any]] = []
        self.physics: list[tuple[Any, Any]] = []
        self.models: list[tuple[int, Any]] = []
        self.has_foreign_code = False
        self._indices = {id(item): index for index, item in enumerate(shared)}

    def persistent_id(self, item: Any) -> int | None:
        """Where in ``outside`` a copy finds what stands for this item, if it is not pickled."""
        index = self._indices.get(id(item))
        if index is not None:
            return index
        treatment = _treatment(type(item))  # type: ignore[arg-type]
        if treatment is None or (treatment == "function" and item.__closure__):
            return None
        if treatment == "refused":
            raise CopyError("a Box2D world keeps its contacts where no copy can reach them")
        stand_in = item
        if treatment == "display":
            stand_in = None
        elif treatment == "reference":
            stand_in = item.target
        elif treatment == "model":
            self.models.append((len(self.outside) + 1, item))
        elif treatment == "function" or isinstance(item, type):
            self.note_code(item)
        elif treatment == "physics":
            self.physics.append((item, self._spares.of(item)))
        elif treatment == "generator":
            stand_in = self._spares.of(item)
            self.generators.append((item, stand_in))
        # A short-lived item must stay alive, or its id could be given to another.
        self.outside += [item, stand_in]
        self._indices[id(item)] = len(self.outside) - 1
        return len(self.outside) - 1

    def note_code(self, item: Any) -> None:
        self.has_foreign_code |= str(item.__module__).partition(".")[0] not in _KNOWN_PACKAGES

    def reducer_override(self, item: Any) -> Any:
        kind = type(item)
        if kind is np.ndarray:
            return _reduce_field(item, self._core) or _reduce_array(item)
        if kind in _FLAT_SPACES:
            return _space_with, (_Reference(item), item.np_random)
        if kind in _LOCKS:
            return _LOCKS[kind], ()
        if kind is types.FunctionType:
            self.note_code(item)
            return _function_like, (_Reference(item), item.__closure__)
        if kind is types.CellType:
            return types.CellType, (), (item.cell_contents,), None, None, _fill_cell
        if kind is types.MethodType:
            return types.MethodType, (item.__func__, item.__self__)
        if isinstance(item, gymnasium.Env):
            self.envs.append(item)
        if isinstance(item, EzPickle) or (
            isinstance(item, gymnasium.Wrapper) and _is_listed(type(item.env), _BYSTANDERS)
        ):
            fields = dict(vars(item))
            if isinstance(item, gymnasium.Wrapper):
                fields["env"] = without_bystanders(item.env)
            return _blank, (kind,), fields, None, None, _fill
        return NotImplemented


class _Reference:
    """Stands for its target in a snapshot, which is then not copied."""

    def __init__(self, target: Any) -> None:
        self.target = target


@cache
def _treatment(kind: type) -> str | None:
    package = kind.__module__.partition(".")[0]
    if issubclass(kind, _CONSTANTS) or getattr(kind, "is_constant", False) is True:
        return "constant"
    if issubclass(kind, GENERATORS):
        return "generator"
    if _is_listed(kind, _DISPLAYS):
        return "display"
    if package == "mujoco":
        return {"MjModel": "model", "MjData": "physics"}.get(kind.__name__)
    if package == "Box2D":
        return "refused"
    return {types.FunctionType: "function", _Reference: "reference"}.get(kind)


def _reduce_field(array: Any, core: Any) -> Any:
    """Keep a view tied to the field of the core's MuJoCo data or model that it looks into."""
    if type(array.base).__name__ != "PyCapsule":
        return None
    for owner in vars(core).values():
        if type(owner).__name__ in ("MjModel", "MjData"):
            for name in dir(owner):
                field = getattr(owner, name, None)
                if type(field) is np.ndarray and np.may_share_memory(field, array):
                    offset = array.ctypes.data - field.ctypes.data
                    return _view_of, (owner, name, array.shape, array.dtype, offset, array.strides)
    return None


def _view_of(owner: Any, name: str, shape: Any, dtype: Any, offset: int, strides: Any) -> Any:
    return np.ndarray(shape, dtype, getattr(owner, name), offset, strides)


def _reduce_array(array: Any) -> Any:
    """Keep a view tied to the array that it looks into."""
    base = array.base
    if array.dtype.hasobject:
        return NotImplemented
    if type(base) is np.ndarray and base.flags.forc and array.size:
        offset = array.ctypes.data - base.ctypes.data
        return np.ndarray, (array.shape, array.dtype, base, offset, array.strides)
    return _copy_array, (_Reference(array.copy("K")),)


def _copy_array(array: Any) -> Any:
    return array.copy("K")


def _space_with(space: Any, generator: Any) -> Any:
    twin = _blank(type(space))
    vars(twin).update(vars(space), _np_random=generator)
    return twin


def _function_like(original: Any, closure: Any) -> Callable[..., Any]:
    twin = types.FunctionType(
        original.__code__, original.__globals__, None, original.__defaults__, closure
    )
    twin.__kwdefaults__ = original.__kwdefaults__
    vars(twin).update(vars(original))
    return twin


def _blank(kind: type) -> Any:
    return object.__new__(kind)


def _fill(item: Any, fields: dict[str, Any]) -> None:
    vars(item).update(fields)


def _fill_cell(cell: Any, contents: tuple[Any]) -> None:
    cell.cell_contents = contents[0]


def _culprit(env: Any, shared: tuple[Any, ...]) -> str:
    """Name the attribute that cannot be copied."""
    stack = [without_bystanders(env)]
    while isinstance(stack[-1], gymnasium.Wrapper):
        stack.append(without_bystanders(stack[-1].env))
    for layer in stack[:-1] if shared else stack:
        for name, value in vars(layer).items():
            try:
                _Writer(Spares(), tuple(stack), stack[-1]).dump(value)
            except Exception:
                return f"{type(layer).__name__}.{name}, a {type(value).__name__}, cannot be copied"
    return f"{env} cannot be copied"
