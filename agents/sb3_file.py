"""The agent file: SB3's own zip, with a description and any encoder added to it."""

import io
import json
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from latent_envs.errors import InvalidInputError, ModelFileError
from latent_envs.extras import require
from latent_envs.files import PathLike, write_atomically
from latent_envs.models import LatentModel, load_model
from latent_envs.models.model_file import MAX_FILE_BYTES

FORMAT_VERSION = 1
DESCRIPTION = "latent-envs.json"
MODEL = "model.safetensors"
# Weights hardly shrink in a zip, so an agent of any size passes this ratio.
_MOST_INFLATION = 20

# SB3 does not store an algorithm's name. Each of these attributes belongs to one algorithm.
_MARKS = {"clip_range": "PPO", "target_entropy": "SAC"}


def write_agent_file(
    path: PathLike, algorithm: Any, description: dict[str, Any], model: LatentModel | None
) -> None:
    if not any(hasattr(algorithm, mark) for mark in _MARKS):
        raise InvalidInputError(f"only PPO and SAC can be saved, not {type(algorithm).__name__}")
    plain, packed = io.BytesIO(), io.BytesIO()
    algorithm.save(plain)
    with (
        zipfile.ZipFile(plain) as source,
        zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        for name in source.namelist():
            if name != "system_info.txt":
                archive.writestr(name, source.read(name))
        described = {"format_version": FORMAT_VERSION, **description}
        text = json.dumps(described, indent=1, default=lambda value: np.asarray(value).tolist())
        archive.writestr(DESCRIPTION, text)
        if model is not None:
            with tempfile.TemporaryDirectory() as folder:
                model.save(Path(folder, MODEL))
                archive.write(Path(folder, MODEL), MODEL)
    write_atomically(path, packed.getvalue())


def read_agent_file(path: PathLike) -> tuple[Any, dict[str, Any] | None, LatentModel | None]:
    """The algorithm, its description (``None`` in a plain SB3 zip) and its encoder."""
    source = Path(path)
    if not source.is_file():
        raise ModelFileError(f"no agent {str(path)!r}: it is not a file")
    try:
        content = io.BytesIO(source.read_bytes())
        with zipfile.ZipFile(content) as archive:
            _require_size(source, archive)
            description = _description(source, archive)
            attributes = set(json.loads(archive.read("data")))
            model = _model(archive)
    except ModelFileError:
        raise
    except (zipfile.BadZipFile, zlib.error, OSError, KeyError, TypeError, ValueError) as error:
        raise ModelFileError(
            f"cannot read {source}: it is cut off, damaged or not a Stable-Baselines3 zip ({error})"
        ) from error
    name = next((name for mark, name in _MARKS.items() if mark in attributes), None)
    if name is None:
        raise ModelFileError(f"{source} holds neither a PPO nor a SAC agent")
    algorithm = getattr(require("stable_baselines3", "rl"), name)
    try:
        # With its stored seed, loading would reseed the caller's global generators.
        loaded = algorithm.load(content, device="cpu", custom_objects={"seed": None})
    except Exception as error:  # Unpickling can raise anything.
        raise ModelFileError(f"Stable-Baselines3 cannot load {source}: {error!r}") from error
    return loaded, description, model


def _require_size(source: Path, archive: zipfile.ZipFile) -> None:
    """Judge by the header, before anything is unpacked. No entry is read beyond its stated size."""
    sizes = [(entry.filename, entry.file_size) for entry in archive.infolist()]
    total = sum(size for _, size in sizes)
    is_inflated = total > max(MAX_FILE_BYTES, _MOST_INFLATION * source.stat().st_size)
    if is_inflated or any(name == MODEL and size > MAX_FILE_BYTES for name, size in sizes):
        raise ModelFileError(
            f"{source} would unpack to {total / 2**20:.0f} MiB, and the size limit is "
            f"{MAX_FILE_BYTES // 2**20} MiB for its model and for what is packed so tightly"
        )


def _description(source: Path, archive: zipfile.ZipFile) -> dict[str, Any] | None:
    if DESCRIPTION not in archive.namelist():
        return None
    description: dict[str, Any] = json.loads(archive.read(DESCRIPTION))
    if description["format_version"] > FORMAT_VERSION:
        raise ModelFileError(
            f"{source} has the newer format version {description['format_version']}, and this "
            f"release reads up to {FORMAT_VERSION}: upgrade latent-envs"
        )
    return description


def _model(archive: zipfile.ZipFile) -> LatentModel | None:
    if MODEL not in archive.namelist():
        return None
    with tempfile.TemporaryDirectory() as folder:
        return load_model(Path(archive.extract(MODEL, folder)))
