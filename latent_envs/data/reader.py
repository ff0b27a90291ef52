"""The way in: check the arguments, tell the format, and name the file in every error."""

import os
import stat
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from latent_envs.arrays import require_choice
from latent_envs.data.columns import ColumnNames
from latent_envs.data.csv_file import read_csv
from latent_envs.data.limits import require_within_limit
from latent_envs.data.minari_dataset import is_dataset, read_minari
from latent_envs.data.npz_file import read_npz
from latent_envs.data.trajectories import Trajectories
from latent_envs.errors import InvalidInputError, TrajectoryFileError
from latent_envs.files import PathLike

if TYPE_CHECKING:
    from minari import MinariDataset

_OTHER_FORMATS = {
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x93NUMPY": "a single .npy array; use numpy.savez(path, states=..., actions=...)",
    b"\x89HDF": "HDF5; give the folder of a Minari data set, or save the runs as CSV or .npz",
    b"PAR1\x15": "Parquet; save the runs as CSV or .npz",
    b"\x80\x04": "a pickle, which can run code when read; save the runs as CSV or .npz",
    b"\x80\x05": "a pickle, which can run code when read; save the runs as CSV or .npz",
}


def read_trajectories(
    path: "PathLike | MinariDataset",
    *,
    state_columns: Sequence[str] | None = None,
    action_columns: Sequence[str] | None = None,
    episode_column: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    time_column: str | None = None,
    first_axis: str | None = None,
    autoreset: str | None = None,
) -> Trajectories:
    """Read logged runs of up to 2 GiB from a CSV, an ``.npz`` file or a Minari data set.

    A CSV has one row a time step: the episode, the state, and the action taken in that state.
    The action in an episode's last row is not used, and may be empty::

        episode,x0,x1,u0
        0,0.0,1.0,0.5
        0,0.1,1.2,

    Args:
        path: The file, whose content tells the format, or a ``MinariDataset`` or its folder.
        state_columns: Names of the state's columns or arrays, in order: a list, or one string
            with commas between them. Default: ``x0``, ``x1``, ...
        action_columns: The same for the action. Default: ``u0``, ``u1``, ...
        episode_column: The column or array that tells episodes apart. Default: ``episode``.
            A CSV that has none is one run.
        encoding: The encoding of a CSV with no byte-order mark. Default: detected.
        delimiter: The character between a CSV's cells, or ``"tab"``. Default: detected.
        decimal: A CSV's decimal mark, ``"."`` or ``","``. Default: detected.
        time_column: The column or array of times. A run is split where they jump or fall.
            Default: any with a name such as ``t``, ``time`` or ``step``.
        first_axis: What the first of three axes in an ``.npz`` counts: ``"episode"``, or
            ``"time"`` as in the log of a vector environment. Default: episodes, unless the
            numbers say otherwise.
        autoreset: How the environment that an ``.npz`` logs was reset: ``"next-step"``,
            ``"same-step"`` or ``"disabled"``. Resets are left out. Default: detected.

    Returns:
        The transitions, as float64 arrays with one row each.

    Raises:
        TrajectoryFileError: The file cannot be read without guessing. The message says where.
        InvalidInputError: An argument is wrong.
        MissingExtraError: A Minari folder needs a package that is not installed.

    Warns:
        LogLayoutWarning: An ``.npz`` is too short or too noisy to confirm its layout.
    """
    if not (isinstance(path, str | os.PathLike) or is_dataset(path)):
        raise InvalidInputError(
            f"path must be a file's path or a MinariDataset, got {type(path).__name__}"
        )
    for option, name in (("episode_column", episode_column), ("time_column", time_column)):
        if name is not None and not _is_name(name):
            raise InvalidInputError(f"{option} must be a column's name, got {name!r}")
    if first_axis is not None:
        require_choice(first_axis, ("episode", "time"), "first_axis")
    if autoreset is not None:
        require_choice(autoreset, ("next-step", "same-step", "disabled"), "autoreset")
    states = _as_names(state_columns, "state_columns")
    actions = _as_names(action_columns, "action_columns")
    names = ColumnNames(states, actions, episode_column, time_column)
    if not isinstance(path, str | os.PathLike):
        return read_minari(path, names)
    file = Path(os.path.expanduser(path))
    try:
        if file.is_dir():
            return read_minari(file, names)
        if _is_archive(file):
            return read_npz(file, names, first_axis, autoreset)
        if first_axis == "time" or autoreset in ("next-step", "same-step"):
            raise TrajectoryFileError("first_axis and autoreset are for .npz files, not for a CSV")
        return read_csv(file, names, encoding, delimiter, decimal)
    except TrajectoryFileError as error:
        raise TrajectoryFileError(f"{file}: {error}") from error.__cause__
    except OSError as error:
        raise TrajectoryFileError(f"cannot read {file}: {error.strerror or error}") from error


def _is_name(value: object) -> bool:
    return isinstance(value, str) and bool(value.strip())


def _as_names(value: Any, option: str) -> list[str]:
    listed = value.split(",") if isinstance(value, str) else value
    # A set would put the columns in a different order on each run.
    ordered = isinstance(listed, Iterable) and not isinstance(listed, set | frozenset)
    names = list(listed) if ordered else []
    if value is not None and not (names and all(map(_is_name, names))):
        raise InvalidInputError(f"{option} must be a list of column names, got {value!r}")
    return list(map(str, names))


def _is_archive(file: Path) -> bool:
    """Tell ``.npz`` from text, and refuse what is neither or is too large."""
    status = file.stat()
    if not stat.S_ISREG(status.st_mode):
        raise TrajectoryFileError("this is a pipe or a device; give a CSV or .npz file")
    require_within_limit(status.st_size, "the file takes")
    with file.open("rb") as stream:
        start = stream.read(8)
    if not start:
        raise TrajectoryFileError("the file is empty")
    for signature, description in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise TrajectoryFileError(f"the file is {description}")
    return start.startswith((b"PK\x03\x04", b"PK\x05\x06")) or file.suffix.lower() == ".npz"
