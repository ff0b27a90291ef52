"""Taking arrays out of an ``.npz`` with no pickle, and with no more memory than the limit."""

import lzma
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from numpy.lib import format as npy

from latent_envs.arrays import Array
from latent_envs.data.limits import require_within_limit
from latent_envs.errors import TrajectoryFileError

# RuntimeError is zipfile's word for a password or an unknown compression.
_ZIP_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError)
_ARRAY_DAMAGE = (tokenize.TokenError, SyntaxError, ValueError)


def list_arrays(file: Path) -> list[str]:
    """The names of the arrays in the file."""
    with _open(file) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    if not names:
        raise TrajectoryFileError(
            "this zip file holds no NumPy arrays; unpack a zipped CSV, or save a workbook as CSV"
        )
    return names


def load_arrays(file: Path, names: Sequence[str]) -> dict[str, Array]:
    """Load these arrays and no others, after checking the size of them all."""
    with _open(file) as archive:
        unpacked = sum(archive.getinfo(f"{name}.npy").file_size for name in names)
        require_within_limit(unpacked, "the arrays expand to")
        # NumPy allocates what an array's header claims, whatever the zip directory says.
        claimed = sum(_claimed_size(archive, name) for name in names)
        require_within_limit(claimed, "the arrays expand to")
        arrays = {}
        for name in names:
            with archive.open(f"{name}.npy") as stream:
                arrays[name] = npy.read_array(stream, allow_pickle=False)
        return arrays


@contextmanager
def _open(file: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(file) as archive:
            yield archive
    except TrajectoryFileError:
        raise
    except (*_ZIP_DAMAGE, *_ARRAY_DAMAGE) as error:
        raise TrajectoryFileError(f"damaged, cut off or not an .npz file: {error}") from error


def _claimed_size(archive: zipfile.ZipFile, name: str) -> int:
    """The bytes that an array takes once its numbers are float64."""
    with archive.open(f"{name}.npy") as stream:
        first_version = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise TrajectoryFileError(
            f"array {name!r} holds Python objects, which need pickle and are never loaded; save "
            "episodes of different lengths as states_0, actions_0, states_1, ..."
        )
    return abs(math.prod(shape)) * max(dtype.itemsize, 8)
