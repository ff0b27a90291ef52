"""The frozen dataclasses that a model file may hold, and their form as JSON plus arrays.

The names of these classes and of their fields are part of the file format.
"""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from latent_envs import registry
from latent_envs.arrays import Array, require_finite
from latent_envs.errors import InvalidInputError

Class = TypeVar("Class", bound=type)


def stored(cls: Class) -> Class:
    """Allow a dataclass in model files. A file can name no other class."""
    place = f"{cls.__module__}:{cls.__name__}"
    known = registry.CLASSES.data.get(cls.__name__, place)
    if place != (known if isinstance(known, str) else f"{known.__module__}:{known.__name__}"):
        raise InvalidInputError(f"model files know another class as {cls.__name__}: rename {place}")
    registry.CLASSES[cls.__name__] = cls
    cls.__setstate__ = _restore  # type: ignore[attr-defined]
    return cls


def read_only(value: Any) -> Any:
    """An array, or each in a tuple, on bytes that not even its ``writeable`` flag can open."""
    if isinstance(value, np.ndarray):
        return np.frombuffer(value.tobytes(), value.dtype).reshape(value.shape)
    return tuple(map(read_only, value)) if type(value) is tuple else value


def _restore(instance: Any, fields: dict[str, Any]) -> None:
    """Copying and unpickling give arrays that can be written to."""
    vars(instance).update({name: read_only(value) for name, value in fields.items()})


def freeze_array(owner: Any, name: str, shape: tuple[int | None, ...], dtype: Any = float) -> Array:
    """Replace a field by a finite, read-only copy of this shape, so that no edit goes unseen."""
    array: Array = read_only(np.asarray(getattr(owner, name), dtype=dtype))
    label = f"{type(owner).__name__}.{name}"
    sizes = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any(want not in (None, got) for want, got in sizes):
        raise InvalidInputError(f"{label} must have shape {shape}, got shape {array.shape}")
    require_finite(array, label)
    object.__setattr__(owner, name, array)
    return array


def pack(value: Any, tensors: dict[str, Array], path: str) -> Any:
    """Return ``value`` as JSON data, with its arrays moved into ``tensors``."""
    if isinstance(value, np.ndarray):
        tensors[path] = np.ascontiguousarray(value)
        return {"tensor": path}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Mapping):
        return {"mapping": {key: pack(value[key], tensors, f"{path}.{key}") for key in value}}
    if isinstance(value, tuple | list):
        return [pack(item, tensors, f"{path}.{index}") for index, item in enumerate(value)]
    if registry.CLASSES.get(type(value).__name__) is type(value) and dataclasses.is_dataclass(
        value
    ):
        # A field at None is left out, so a later optional field changes no fingerprint.
        fields = {
            field.name: pack(getattr(value, field.name), tensors, f"{path}.{field.name}")
            for field in dataclasses.fields(value)
            if field.init and not (field.default is None and getattr(value, field.name) is None)
        }
        return {"class": type(value).__name__, "fields": fields}
    if value is None or isinstance(value, str | int | float):
        return value
    raise InvalidInputError(f"{path} is a {type(value).__name__}, which a model file cannot hold")


def unpack(data: Any, tensors: Mapping[str, Array]) -> Any:
    """Undo ``pack``. Lists come back as tuples."""
    if isinstance(data, list):
        return tuple(unpack(item, tensors) for item in data)
    if not isinstance(data, dict):
        return data
    if "tensor" in data:
        return tensors[data["tensor"]]
    if "mapping" in data:
        return {key: unpack(item, tensors) for key, item in data["mapping"].items()}
    fields = {name: unpack(item, tensors) for name, item in data["fields"].items()}
    if data["class"] not in registry.CLASSES:
        raise InvalidInputError(
            f"it is damaged, or its class {data['class']!r} is one of your own: import the module "
            "that registers it first, on the command line with latent-envs --import MODULE"
        )
    return registry.CLASSES[data["class"]](**fields)


def fingerprint(*values: Any) -> str:
    """The SHA-256 of everything that ``pack`` would store of these values."""
    tensors: dict[str, Array] = {}
    digest = hashlib.sha256(json.dumps(pack(values, tensors, ""), sort_keys=True).encode())
    for name, array in sorted(tensors.items()):
        digest.update(f"{name}{array.dtype.name}{array.shape}".encode())
        digest.update(array.astype(array.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()
