"""Finding the states, actions and episode marks among the arrays of an ``.npz``."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from latent_envs.arrays import Array
from latent_envs.data.clock import find_clocks
from latent_envs.data.columns import ColumnNames, find_column, list_names, matches
from latent_envs.data.npz_archive import list_arrays, load_arrays
from latent_envs.data.npz_layouts import read_log
from latent_envs.data.npz_log import Log, Named, require_finite
from latent_envs.data.steps import END_FLAGS, join_episodes
from latent_envs.data.trajectories import Trajectories
from latent_envs.errors import TrajectoryFileError

_STATES = ("states", "state", "observations", "observation", "obs")
_ACTIONS = ("actions", "action", "acts")
_NEXT_STATES = tuple(f"next_{name}" for name in _STATES)
_EPISODES = ("episodes", "episode", "episode_ids", "episode_id")
_STARTS = ("episode_starts",)
_PADDING = ("lengths", "episode_lengths", "mask", "masks")
_PER_EPISODE = re.compile(r"([a-z_]+?)_?(\d{1,9})")


def read_npz(
    file: Path, names: ColumnNames, first_axis: str | None, autoreset: str | None
) -> Trajectories:
    """Read the arrays that have a known or given name; the others are never unpacked."""
    keys = list_arrays(file)
    states = names.states or _one_of(keys, _STATES)
    if not states and (pairs := _per_episode_names(keys)):
        arrays = load_arrays(file, [name for pair in pairs for name in pair])
        logs = (Log(_stack(arrays, x), _stack(arrays, u)) for x, u in pairs)
        return join_episodes([read_log(log, first_axis, autoreset) for log in logs])
    actions = names.actions or _one_of(keys, _ACTIONS)
    if not ((states or matches(keys, "x0")) and (actions or matches(keys, "u0"))):
        raise TrajectoryFileError(
            f"found no arrays 'states' and 'actions' among {list_names(keys)}; "
            "name them in state_columns and action_columns"
        )
    episode = names.episode or next(iter(_one_of(keys, _EPISODES)), None)
    x, u, label = ColumnNames(states, actions, episode).locate(keys)
    states, actions = [keys[at] for at in x], [keys[at] for at in u]
    labels = [] if label is None else [keys[label]]
    following = _present(keys, [f"next_{name}" for name in states])
    if len(following) < len(states):
        following = _one_of(keys, _NEXT_STATES)
    starts, ends, padding = (_present(keys, known) for known in (_STARTS, END_FLAGS, _PADDING))
    arrays = load_arrays(file, [*states, *actions, *following, *labels, *starts, *ends, *padding])
    log = Log(
        _stack(arrays, *states),
        _stack(arrays, *actions),
        _stack(arrays, *following) if following else None,
        Named(labels[0], arrays[labels[0]]) if labels else None,
        [_stack(arrays, name) for name in starts],
        [_stack(arrays, name) for name in ends],
    )
    if not following:
        clocks = [keys[at] for at in find_clocks(keys, names.time, [*x, *u])]
        log = replace(log, clocks=_read_clocks(file, clocks, log.states, named=bool(names.time)))
    for name in padding:
        if log.states.values.ndim == 3 and len(np.unique(arrays[name])) > 1:
            raise TrajectoryFileError(
                f"array {name!r} shows that the episodes are padded; save them without the "
                "padding as states_0, actions_0, states_1, ..."
            )
    return read_log(log, first_axis, autoreset)


def _read_clocks(file: Path, names: Sequence[str], states: Named, *, named: bool) -> list[Named]:
    """Arrays that only have the name of a clock are left out, unless the caller named them."""
    shape = states.values.shape[: 2 if states.values.ndim == 3 else 1]
    clocks = []
    for name in names:
        try:
            values = load_arrays(file, [name])[name]
            if values.dtype.kind in "mM":
                values = (values - values.ravel()[:1]) / np.timedelta64(1, "ns")
            clock = _stack({name: values}, name)
            if clock.values.shape not in (shape, (*shape, 1)):
                raise TrajectoryFileError(f"{clock} must have one entry for each state in {states}")
            require_finite(clock)
            clocks.append(clock)
        except TrajectoryFileError:
            if named:
                raise
    return clocks


def _present(keys: Sequence[str], known: Sequence[str]) -> list[str]:
    return [keys[find_column(keys, name, name)] for name in known if matches(keys, name)]


def _one_of(keys: Sequence[str], known: Sequence[str]) -> list[str]:
    """The array with one of these names, if there is one."""
    found = _present(keys, known)
    if len(found) > 1:
        raise TrajectoryFileError(
            f"arrays {found[0]!r} and {found[1]!r} could both be the {known[0]}; remove one, or "
            "choose with state_columns, action_columns or episode_column"
        )
    return found


def _per_episode_names(keys: Sequence[str]) -> list[tuple[str, str]]:
    """Pairs such as states_0 and actions_0, by rising number."""
    states: dict[int, str] = {}
    actions: dict[int, str] = {}
    for key in keys:
        found = _PER_EPISODE.fullmatch(key.lower())
        # state_0 and obs_0 are more often components than episodes, so only plurals count.
        if found and found[1] in ("states", "observations", "actions"):
            group = actions if found[1] == "actions" else states
            if (other := group.setdefault(int(found[2]), key)) != key:
                raise TrajectoryFileError(f"arrays {other!r} and {key!r} are for the same episode")
    if states and (unpaired := states.keys() ^ actions.keys()):
        raise TrajectoryFileError(
            f"episode {min(unpaired)} needs both states_{min(unpaired)} and actions_{min(unpaired)}"
        )
    return [(states[number], actions[number]) for number in sorted(states)]


def _stack(arrays: dict[str, Array], *names: str) -> Named:
    """Put arrays of numbers side by side, as float64."""
    parts = [Named(name, arrays[name]) for name in names]
    for part in parts:
        if part.values.dtype.kind not in "fiub":
            raise TrajectoryFileError(f"{part} must hold real numbers, not {part.values.dtype}")
        if not 1 <= part.values.ndim <= 3 or not part.values.size:
            raise TrajectoryFileError(f"{part} must have one to three axes, none of them empty")
        if len(parts) > 1 and (part.values.ndim > 2 or len(part.values) != len(parts[0].values)):
            raise TrajectoryFileError(f"{part} cannot stand beside {parts[0]}, one row a step")
    values = np.column_stack([part.values for part in parts]) if parts[1:] else parts[0].values
    return Named(", ".join(names), np.ascontiguousarray(values, dtype=np.float64))
