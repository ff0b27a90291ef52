"""The file from which an interrupted training goes on: the weights after its last whole stage."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save
from torch import nn

from latent_envs.errors import InvalidInputError
from latent_envs.files import require_writable, write_atomically

_FORMAT = "latent-envs neural checkpoint 1"


class Checkpoint:
    """Saves ``module`` under ``settings``, and refuses a file made under others.

    With no path, it keeps nothing.
    """

    def __init__(self, path: Path | None, settings: Mapping[str, Any]) -> None:
        self._path = None if path is None else require_writable(path)
        self._settings = json.loads(json.dumps(settings))

    def save(self, module: nn.Module, stages_done: int) -> None:
        if self._path is not None:
            tensors = {
                name: item.contiguous().numpy() for name, item in module.state_dict().items()
            }
            metadata = {"settings": json.dumps(self._settings), "stages": str(stages_done)}
            write_atomically(self._path, save(tensors, {"format": _FORMAT, **metadata}))

    def restore(self, module: nn.Module) -> int:
        """Load the saved weights, if there are any, and return how many stages they have had."""
        if self._path is None or not self._path.exists():
            return 0
        try:
            with safe_open(self._path, framework="np") as file:
                metadata = file.metadata() or {}
                if metadata.get("format") != _FORMAT:
                    raise self._refusal("it is not a checkpoint of this recipe")
                self._require_same(dict(json.loads(metadata["settings"])))
                tensors = {name: torch.tensor(file.get_tensor(name)) for name in file.keys()}  # noqa: SIM118
            module.load_state_dict(tensors)
            return int(metadata["stages"])
        except InvalidInputError:
            raise
        except (SafetensorError, OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
            raise self._refusal(f"it is cut off or damaged ({error})") from error

    def _require_same(self, saved: Mapping[str, Any]) -> None:
        differences = [
            f"{name} was {saved.get(name)} and is now {value}"
            for name, value in self._settings.items()
            if saved.get(name) != value
        ]
        if differences:
            raise self._refusal(f"it was made with other options: {'; '.join(differences)}")

    def _refusal(self, cause: str) -> InvalidInputError:
        return InvalidInputError(
            f"cannot resume from {self._path}: {cause}. Move or delete it to start afresh."
        )
