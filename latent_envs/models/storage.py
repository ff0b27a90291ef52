"""Loading a model by its name or its path."""

import os
from pathlib import Path
from typing import Any, cast

from latent_envs import registry
from latent_envs.errors import InvalidInputError, ModelFileError
from latent_envs.files import PathLike
from latent_envs.models.grading import as_it_stands
from latent_envs.models.model import LatentModel
from latent_envs.models.model_file import read_model_file

ModelLike = LatentModel | PathLike

_SHIPPED: dict[str, LatentModel] = {}


def load_model(model: ModelLike = registry.DEFAULT_MODEL, *, encoder: Any = None) -> LatentModel:
    """Load a shipped model by name, or a model file by path.

    A model is returned as it is, unless it has been edited since its certificates were attached.
    It loses its grades, with a warning, if the code of its system has changed since.

    Args:
        model: The name of a shipped model, the path of a file, or a ``LatentModel``.
        encoder: The function or torch module that ``train`` was given, as no file can hold it.
    """
    if encoder is not None:
        return load_model(model).with_encoder(encoder)
    if isinstance(model, LatentModel):
        model.with_certificates(*model.certificates.values())
        return as_it_stands(model)
    if not isinstance(model, str | os.PathLike):
        raise InvalidInputError(f"model must be a name, a path or a LatentModel, got {model!r}")
    if isinstance(model, str) and model in registry.MODELS:
        return load_model(_shipped(model))
    if not Path(model).is_file():
        names = ", ".join(registry.MODELS)
        raise ModelFileError(f"no model {str(model)!r}: it is not a file, nor one of {names}")
    return as_it_stands(cast(LatentModel, read_model_file(Path(model))))


def shipped_name(model: object) -> str | None:
    """The name under which ``load_model`` gave this very object, if it did."""
    return next((name for name, shipped in _SHIPPED.items() if shipped is model), None)


def _shipped(name: str) -> LatentModel:
    if name not in _SHIPPED:
        source = registry.MODELS[name]
        _SHIPPED[name] = load_model(source() if callable(source) else source)
    return _SHIPPED[name]
