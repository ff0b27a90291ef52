"""A Minari data set, as an object or as its folder."""

import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from latent_envs.arrays import Array
from latent_envs.data.columns import ColumnNames, list_names
from latent_envs.data.limits import require_within_limit
from latent_envs.data.npz_log import Named, require_finite
from latent_envs.data.steps import join_episodes, pair_steps
from latent_envs.data.trajectories import Trajectories
from latent_envs.errors import LatentEnvsError, MissingExtraError, TrajectoryFileError
from latent_envs.extras import require

_APPLIED = "infos/applied_action"
# What Minari, h5py and pyarrow raise for a damaged data set.
_DAMAGE = (AssertionError, AttributeError, LookupError, OSError, TypeError, ValueError)


def is_dataset(source: object) -> bool:
    """Whether this is a ``MinariDataset``. If Minari was never imported, it cannot be."""
    return isinstance(source, getattr(sys.modules.get("minari"), "MinariDataset", ()))


def read_minari(source: Any, names: ColumnNames) -> Trajectories:
    """Read each episode of a data set, or of the one in a folder."""
    try:
        dataset = _load(source) if isinstance(source, Path) else source
        parts, size = [], 0
        for episode in dataset.iterate_episodes():
            if len(episode):
                parts.append(_read_episode(dataset, episode, names))
                size += parts[-1].states.nbytes + parts[-1].actions.nbytes
                require_within_limit(size, f"the numbers up to episode {episode.id} take")
    except LatentEnvsError:
        raise
    except ImportError as error:
        # Minari's message has the command for the data set's storage format.
        raise MissingExtraError(f"Minari cannot read this data set: {error}") from error
    except _DAMAGE as error:
        raise TrajectoryFileError(f"Minari cannot read this data set: {error!r}") from error
    if not parts:
        raise TrajectoryFileError("there are no transitions: the data set has no steps")
    return join_episodes(parts)


def _load(folder: Path) -> Any:
    data = folder / "data" if (folder / "data" / "metadata.json").is_file() else folder
    if not (data / "metadata.json").is_file():
        raise TrajectoryFileError(
            "this is a folder with no data/metadata.json; give a CSV or .npz file, or the "
            "folder of one Minari data set"
        )
    metadata = json.loads((data / "metadata.json").read_bytes())
    if not {"observation_space", "action_space"} <= metadata.keys():
        raise TrajectoryFileError(
            "metadata.json lists no spaces, so Minari would run the code that it names to find "
            "them. If you trust it, pass the data set that minari.load_dataset gives"
        )
    return require("minari", "minari").MinariDataset(data)


def _read_episode(dataset: Any, episode: Any, names: ColumnNames) -> Trajectories:
    arrays = {
        **dict(_leaves("observations", episode.observations, dataset.observation_space)),
        **dict(_leaves("actions", episode.actions, dataset.action_space)),
        **dict(_leaves("infos", episode.infos or {}, None)),
    }
    steps = len(episode)
    try:
        states = _gather(arrays, names.states or ["observations"], steps + 1, "state_columns")
        actions = _gather(arrays, names.actions or ["actions"], steps, "action_columns")
        if not names.actions and _APPLIED in arrays:
            applied = _gather(arrays, [_APPLIED], steps, "action_columns")
            if applied.shape != actions.shape or not np.allclose(applied, actions):
                raise TrajectoryFileError(
                    "a filter changed the actions; set action_columns to "
                    f"{_APPLIED!r} for those that the system got, or to 'actions' for the agent's"
                )
    except TrajectoryFileError as error:
        raise TrajectoryFileError(f"episode {episode.id}: {error}") from None
    return pair_steps(states, actions, np.arange(steps + 1) == 0)


def _leaves(name: str, value: Any, space: Any) -> Iterator[tuple[str, Any]]:
    """Each array in nested dicts and tuples with its path, in the order of the space."""
    if isinstance(value, tuple):
        for index, part in enumerate(value):
            yield from _leaves(f"{name}/{index}", part, space and space[index])
    elif isinstance(value, Mapping):
        for key in space or value:
            yield from _leaves(f"{name}/{key}", value[key], space and space[key])
    else:
        yield name, value


def _gather(arrays: dict[str, Any], names: Sequence[str], rows: int, option: str) -> Array:
    """Put the arrays at or under these paths side by side, each flat and as float64."""
    columns = []
    for name in map(str.strip, names):
        paths = [path for path in arrays if f"{path}/".startswith(f"{name}/")]
        if not paths:
            raise TrajectoryFileError(
                f"no array {name!r} among {list_names(list(arrays))}; correct {option}"
            )
        for path in paths:
            array = Named(path, np.asarray(arrays[path]))
            if option == "action_columns" and path.startswith("infos/"):
                # The first entry, if there is one more than steps, came from reset.
                array = Named(path, array.values[int(len(array.values) == rows + 1) :])
            if array.values.dtype.kind not in "fiub" or len(array.values) != rows:
                raise TrajectoryFileError(
                    f"{array} must have {rows} rows of real numbers; choose others in {option}"
                )
            require_finite(array)
            columns.append(array.values.reshape(rows, -1))
    return np.hstack(columns, dtype=np.float64)
