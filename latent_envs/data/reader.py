"""The way in: check the arguments, tell the format, and name the file in every error."""

import os
import stat
from collections.abc import Sequence
from pathlib import Path

from latent_envs.data.columns import ColumnNames
from latent_envs.data.csv_file import read_csv
from latent_envs.data.limits import require_within_limit
from latent_envs.data.npz_file import read_npz
from latent_envs.data.trajectories import Trajectories
from latent_envs.errors import InvalidInputError, TrajectoryFileError
from latent_envs.files import PathLike

_OTHER_FORMATS = {
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x93NUMPY": "a single .npy array; use numpy.savez(path, states=..., actions=...)",
    b"\x89HDF": "HDF5; save the runs as CSV or .npz",
    b"PAR1\x15": "Parquet; save the runs as CSV or .npz",
    b"\x80\x04": "a pickle, which can run code when read; save the runs as CSV or .npz",
    b"\x80\x05": "a pickle, which can run code when read; save the runs as CSV or .npz",
}


def read_trajectories(
    path: PathLike,
    *,
    state_columns: Sequence[str] | None = None,
    action_columns: Sequence[str] | None = None,
    episode_column: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Trajectories:
    """Read logged runs from a CSV or ``.npz`` file of up to 2 GiB, one row a transition.

    A CSV has one row a time step: the episode, the state, and the action taken in that state.
    The action in an episode's last row is not used, and may be empty::

        episode,x0,x1,u0
        0,0.0,1.0,0.5
        0,0.1,1.2,

    Args:
        path: The file. Its content tells the format.
        state_columns: Names of the state's columns or arrays, in order: a list, or one string
            with commas between them. Default: ``x0``, ``x1``, ...
        action_columns: The same for the action. Default: ``u0``, ``u1``, ...
        episode_column: The column or array that tells episodes apart. Default: ``episode``.
        encoding: The encoding of a CSV with no byte-order mark. Default: detected.
        delimiter: The character between a CSV's cells, or ``"tab"``. Default: detected.
        decimal: A CSV's decimal mark, ``"."`` or ``","``. Default: detected.

    Raises:
        TrajectoryFileError: The file cannot be read without guessing. The message says where.
        InvalidInputError: An argument is wrong.
    """
    if not isinstance(path, str | os.PathLike):
        raise InvalidInputError(f"path must be a file's path, got {type(path).__name__}")
    names = ColumnNames.from_arguments(state_columns, action_columns, episode_column)
    file = Path(os.path.expanduser(path))
    try:
        if _is_archive(file):
            return read_npz(file, names)
        return read_csv(file, names, encoding=encoding, delimiter=delimiter, decimal=decimal)
    except TrajectoryFileError as error:
        raise TrajectoryFileError(f"{file}: {error}") from error.__cause__
    except OSError as error:
        raise TrajectoryFileError(f"cannot read {file}: {error.strerror or error}") from error


def _is_archive(file: Path) -> bool:
    """Tell ``.npz`` from text, and refuse what is neither or is too large."""
    status = file.stat()
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if file.is_dir() else "a pipe or a device"
        raise TrajectoryFileError(f"this is {kind}; give a CSV or .npz file")
    require_within_limit(status.st_size, "the file takes")
    with file.open("rb") as stream:
        start = stream.read(8)
    if not start:
        raise TrajectoryFileError("the file is empty")
    for signature, description in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise TrajectoryFileError(f"the file is {description}")
    return start.startswith((b"PK\x03\x04", b"PK\x05\x06")) or file.suffix.lower() == ".npz"
