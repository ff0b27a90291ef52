"""The model file: one ``.safetensors`` file whose metadata describes its arrays."""

import json
import os
from functools import cache
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from latent_envs.arrays import Array
from latent_envs.errors import InvalidInputError, ModelFileError
from latent_envs.files import PathLike, write_atomically
from latent_envs.models.model import LatentModel
from latent_envs.models.two_car import TwoCarModel
from latent_envs.stored import pack, unpack

FORMAT = "latent-envs"
FORMAT_VERSION = 1
MAX_FILE_BYTES = 64 * 2**20
SHIPPED = Path(__file__).parent / "shipped"

ModelLike = LatentModel | PathLike


def shipped_names() -> list[str]:
    """The names that ``load_model`` knows."""
    return ["two-car", *sorted(path.stem for path in SHIPPED.glob("*.safetensors"))]


def load_model(model: ModelLike = "cartpole-3d") -> LatentModel:
    """Load a shipped model by name, or a model file by path. A model is returned as it is."""
    if isinstance(model, LatentModel):
        return model
    if not isinstance(model, str | os.PathLike):
        raise InvalidInputError(f"model must be a name, a path or a LatentModel, got {model!r}")
    if isinstance(model, str) and model in shipped_names():
        return _shipped(model)
    return _read(Path(model))


@cache
def _shipped(name: str) -> LatentModel:
    return TwoCarModel.derive() if name == "two-car" else _read(SHIPPED / f"{name}.safetensors")


def save_model(model: LatentModel, path: PathLike) -> None:
    tensors: dict[str, Array] = {}
    # Attaching checks each hash, so a file that could not be opened again is never written.
    certificates = model.with_certificates(*model.certificates.values()).certificates
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "model": json.dumps(pack(model, tensors, "model")),
        "certificates": json.dumps(pack(certificates, tensors, "certificates")),
    }
    content = save(tensors, metadata)
    _require_size(Path(path), len(content))
    write_atomically(path, content)


def _require_size(path: Path, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise ModelFileError(
            f"{path} is too large for a model file: {size / 2**20:.0f} MiB, "
            f"and the size limit is {MAX_FILE_BYTES // 2**20} MiB"
        )


def _read(path: Path) -> LatentModel:
    if not path.is_file():
        raise ModelFileError(
            f"no model {str(path)!r}: it is not a file, nor one of {', '.join(shipped_names())}"
        )
    _require_size(path, path.stat().st_size)
    try:
        with safe_open(path, framework="np") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, OSError, TypeError) as error:
        raise ModelFileError(
            f"cannot read {path}: it is cut off, damaged or not a safetensors file ({error})"
        ) from error
    version = metadata.get("format_version", "")
    if metadata.get("format") != FORMAT or not version.isdecimal() or int(version) < 1:
        raise ModelFileError(f"{path} is not a latent-envs model: it names no format version")
    if int(version) > FORMAT_VERSION:
        raise ModelFileError(
            f"{path} has the newer format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade latent-envs"
        )
    try:
        model: LatentModel = unpack(json.loads(metadata["model"]), tensors)
        certificates = unpack(json.loads(metadata["certificates"]), tensors).values()
        if any(certificate.fingerprint is None for certificate in certificates):
            raise InvalidInputError("a certificate has lost the hash that ties it to the weights")
        return model.with_certificates(*certificates)
    except InvalidInputError as error:
        raise ModelFileError(f"cannot use {path}: {error}") from error
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise ModelFileError(f"{path} is damaged: {type(error).__name__}: {error}") from error
