"""The model file: one ``.safetensors`` file whose metadata describes its arrays."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from latent_envs.arrays import Array
from latent_envs.errors import InvalidInputError, ModelFileError
from latent_envs.files import PathLike, write_atomically
from latent_envs.models.certificate import Certificate
from latent_envs.serialise import pack, unpack

FORMAT = "latent-envs"
# Version 2 adds optional fields, so a file of version 1 is read in the same way.
FORMAT_VERSION = 2
MAX_FILE_BYTES = 64 * 2**20
_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, RecursionError, ArithmeticError)


def write_model_file(path: PathLike, model: Any, certificates: Mapping[str, Certificate]) -> None:
    tensors: dict[str, Array] = {}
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


def read_model_file(path: Path) -> Any:
    """The model, with its certificates attached."""
    _require_size(path, path.stat().st_size)
    try:
        with safe_open(path, framework="np") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, OSError) as error:
        raise ModelFileError(
            f"cannot read {path}: it is cut off, damaged or not a safetensors file ({error})"
        ) from error
    except (TypeError, AttributeError, KeyError) as error:
        raise ModelFileError(
            f"{path} is not a latent-envs model: NumPy has no type for one of its tensors ({error})"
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
        model = unpack(json.loads(metadata["model"]), tensors)
        certificates = unpack(json.loads(metadata["certificates"]), tensors).values()
        if any(certificate.fingerprint is None for certificate in certificates):
            raise InvalidInputError("a certificate has lost the hash that ties it to the weights")
        return model.with_certificates(*certificates)
    except InvalidInputError as error:
        raise ModelFileError(f"cannot use {path}: {error}") from error
    except _DAMAGE as error:
        raise ModelFileError(f"{path} is damaged: {type(error).__name__}: {error}") from error
