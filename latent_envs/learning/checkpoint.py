"""The file from which an interrupted training goes on: the results of its finished stages."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from latent_envs.arrays import Array
from latent_envs.errors import InvalidInputError
from latent_envs.files import PathLike, require_writable, write_atomically
from latent_envs.serialise import pack, unpack

Result = TypeVar("Result")

_FORMAT = "latent-envs checkpoint 1"


def architecture_of(path: PathLike | None) -> Any:
    """The architecture whose training wrote this file, if it is a checkpoint that can be read."""
    try:
        with safe_open(str(path), framework="np") as file:
            return json.loads(file.metadata()["settings"])["architecture"] if path else None
    except (SafetensorError, OSError, KeyError, TypeError, ValueError):
        return None


class Checkpoint:
    """Keeps named results, and refuses a file that was made under other ``settings``.

    A result is anything that a model file can hold. With no path, nothing is written.
    """

    def __init__(self, path: PathLike | None, settings: Mapping[str, Any]) -> None:
        self._path = None if path is None else require_writable(path)
        self._settings = json.loads(json.dumps(settings))
        self.results = self._read(self._path) if self._path and self._path.exists() else {}

    def save(self, **results: Any) -> None:
        """Add or replace these results, in one atomic write."""
        if self._path is not None:
            self.results.update(results)
            tensors: dict[str, Array] = {}
            metadata = {
                "format": _FORMAT,
                "settings": json.dumps(self._settings),
                "results": json.dumps(pack(self.results, tensors, "results")),
            }
            write_atomically(self._path, save(tensors, metadata))

    def stage(self, name: str, rng: np.random.Generator, work: Callable[[], Result]) -> Result:
        """The result of ``work``, run now or earlier. Either way ``rng`` ends in the same state."""
        if name in self.results:
            result, rng.bit_generator.state = self.results[name]
            return cast(Result, result)
        result = work()
        self.save(**{name: (result, rng.bit_generator.state)})
        return result

    def refusal(self, cause: str) -> InvalidInputError:
        return InvalidInputError(
            f"cannot resume from {self._path}: {cause}. Move or delete it to start afresh."
        )

    def _read(self, path: Path) -> dict[str, Any]:
        try:
            with safe_open(path, framework="np") as file:
                metadata = file.metadata() or {}
                if metadata.get("format") != _FORMAT:
                    raise self.refusal("it is not a checkpoint of this release")
                self._require_same(dict(json.loads(metadata["settings"])))
                tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            return dict(unpack(json.loads(metadata["results"]), tensors))
        except InvalidInputError:
            raise
        except (SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
            raise self.refusal(f"it is cut off or damaged ({error})") from error

    def _require_same(self, saved: Mapping[str, Any]) -> None:
        differences = [
            f"{name} was {saved.get(name)} and is now {value}"
            for name, value in self._settings.items()
            if saved.get(name) != value
        ]
        if differences:
            raise self.refusal(f"it was made with other options: {'; '.join(differences[:4])}")
