"""The shapes that logged arrays come in: by transition, by time step or by episode."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from latent_envs.arrays import Array, Bools, Floats
from latent_envs.data.steps import continues, pair_steps
from latent_envs.data.trajectories import Trajectories
from latent_envs.errors import TrajectoryFileError


@dataclass(frozen=True)
class Named:
    """An array with its name in the file."""

    name: str
    values: Array

    def __str__(self) -> str:
        return f"array {self.name!r} of shape {self.values.shape}"

    def refuse(self, wrong: Bools, problem: str) -> None:
        """Raise at the first entry that ``wrong`` marks."""
        if wrong.any():
            index = [int(at) for at in np.unravel_index(wrong.argmax(), self.values.shape)]
            value = self.values[tuple(index)]
            raise TrajectoryFileError(f"array {self.name!r}, index {index}: {value} {problem}")


@dataclass(frozen=True)
class Log:
    """The arrays of a file by their meaning. ``starts`` and ``ends`` flag first and last rows."""

    states: Named
    actions: Named
    next_states: Named | None = None
    labels: Named | None = None
    starts: Sequence[Named] = ()
    ends: Sequence[Named] = ()


def read_log(log: Log) -> Trajectories:
    """Turn arrays of any known layout into transitions."""
    axes = 2 if log.states.values.ndim == 3 else 1
    states, actions = _rows(log.states, axes), _rows(log.actions, axes)
    if log.next_states is not None:
        return _by_transition(log, log.next_states, axes)
    starts = _episode_axis_starts(log) if axes == 2 else _step_starts(log)
    used = continues(starts)
    if len(actions) not in (len(states), used.sum()):
        raise TrajectoryFileError(
            f"{log.actions} does not fit {log.states}: it needs a row for each of the "
            f"{len(states)} states, or for each of the {used.sum()} transitions"
        )
    if len(actions) == len(states):
        log.actions.refuse(~np.isfinite(actions) & used[:, None], "is not finite")
        return pair_steps(states, actions, starts)
    _require_finite(log.actions)
    spread = np.zeros((len(states), actions.shape[1]))
    spread[used] = actions
    return pair_steps(states, spread, starts)


def join_episodes(episodes: Sequence[Trajectories]) -> Trajectories:
    """Put single episodes one after another."""
    sizes = sorted({(part.states.shape[1], part.actions.shape[1]) for part in episodes})
    if len(sizes) > 1:
        raise TrajectoryFileError(f"the episodes differ in their (state, action) sizes: {sizes}")
    return Trajectories(
        np.concatenate([part.states for part in episodes]),
        np.concatenate([part.actions for part in episodes]),
        np.concatenate([part.next_states for part in episodes]),
        np.repeat(np.arange(len(episodes), dtype=np.int64), [len(part) for part in episodes]),
    )


def _rows(array: Named, axes: int) -> Floats:
    """Merge the leading axes that count steps. An array with no further axis is one column."""
    if array.values.ndim not in (axes, axes + 1):
        raise TrajectoryFileError(f"{array} must have {axes + 1} axes, to go with the states")
    return array.values.reshape(-1, array.values.shape[-1] if array.values.ndim > axes else 1)


def _require_finite(*arrays: Named) -> None:
    for array in arrays:
        array.refuse(~np.isfinite(array.values), "is not finite")


def _start_every(steps: int, rows: int) -> Bools:
    starts = np.zeros(rows, dtype=bool)
    starts[::steps] = True
    return starts


def _by_transition(log: Log, following: Named, axes: int) -> Trajectories:
    shape = log.states.values.shape
    if following.values.shape != shape:
        raise TrajectoryFileError(f"{following} must have the shape of {log.states}")
    if log.actions.values.shape[:axes] != shape[:axes]:
        raise TrajectoryFileError(f"{log.actions} must have a row for each in {log.states}")
    _require_finite(log.states, log.actions, following)
    states, next_states = _rows(log.states, axes), _rows(following, axes)
    if axes == 2:
        _require_no_early_end(log)
        starts = _start_every(shape[1], len(states))
    else:
        starts = _marked_starts(log)
    if log.labels is None:
        starts[1:] |= (states[1:] != next_states[:-1]).any(axis=1)
    episodes = np.cumsum(starts, dtype=np.int64) - 1
    return Trajectories(states, _rows(log.actions, axes), next_states, episodes)


def _episode_axis_starts(log: Log) -> Bools:
    episodes, steps = log.states.values.shape[:2]
    if log.actions.values.shape[:2] not in ((episodes, steps), (episodes, steps - 1)):
        raise TrajectoryFileError(
            f"{log.actions} does not fit {log.states}: the axes are episode, step and component, "
            "with an action for each state or each but the last"
        )
    _require_finite(log.states)
    _require_no_early_end(log)
    return _start_every(steps, episodes * steps)


def _require_no_early_end(log: Log) -> None:
    """With an axis for episodes, what follows an early end may be padding or a new run."""
    for marks, edge in ((log.ends, -1), (log.starts, 0)):
        for flags in marks:
            if flags.values.ndim > 1:
                inside = flags.values != 0
                inside[:, edge] = False
                flags.refuse(inside, "parts an episode in its middle; save one row a step instead")


def _step_starts(log: Log) -> Bools:
    _require_finite(log.states)
    steps = len(log.states.values)
    if log.labels is None and len(log.actions.values) == steps - 1:
        marks = [*(end.values[:-1] for end in log.ends), *(at.values[1:] for at in log.starts)]
        if not any(flags.any() for flags in marks):
            return _start_every(steps, steps)
    if log.labels is None and not log.starts and not log.ends:
        raise TrajectoryFileError(
            f"nothing tells where episodes end in {log.states} and {log.actions}; add "
            "'next_states', 'episodes' or 'dones'. A single run has one state more than actions"
        )
    if log.labels is None:
        return _marked_starts(log)
    changes = _label_starts(log.labels, log.states)
    back = changes.copy()
    back[np.unique(log.labels.values, return_index=True)[1]] = False
    log.labels.refuse(
        back, "comes back after another episode; put one run's rows together, or rename a second"
    )
    return changes


def _marked_starts(log: Log) -> Bools:
    """Episode labels decide where there are any, and flags otherwise."""
    if log.labels is not None:
        return _label_starts(log.labels, log.states)
    rows = len(log.states.values)
    starts = _start_every(rows, rows)
    for flags in (*log.starts, *log.ends):
        flags.refuse(~np.isin(_per_row(flags, log.states), (0, 1)), "is neither true nor false")
    for flags in log.starts:
        starts |= flags.values.ravel() == 1
    for flags in log.ends:
        starts[1:] |= flags.values.ravel()[:-1] == 1
    return starts


def _label_starts(labels: Named, states: Named) -> Bools:
    values = _per_row(labels, states)
    if values.dtype.kind == "f":
        _require_finite(labels)
    return np.append(True, values[1:] != values[:-1])


def _per_row(marks: Named, states: Named) -> Array:
    rows = len(states.values)
    if marks.values.shape not in ((rows,), (rows, 1)):
        raise TrajectoryFileError(f"{marks} must have one entry for each row of {states}")
    return marks.values.ravel()
