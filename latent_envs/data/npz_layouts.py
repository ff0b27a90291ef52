"""The shapes that logged arrays come in: by transition, by time step or by episode."""

from functools import partial

import numpy as np

from latent_envs.arrays import Array, Bools, Floats
from latent_envs.data import npz_vector
from latent_envs.data.clock import find_gaps
from latent_envs.data.npz_log import Log, Named, require_finite
from latent_envs.data.steps import continues, pair_steps
from latent_envs.data.trajectories import Trajectories
from latent_envs.errors import TrajectoryFileError


def read_log(log: Log, first_axis: str | None, autoreset: str | None) -> Trajectories:
    """Turn arrays of any known layout into transitions."""
    if log.states.values.ndim < 3:
        log = npz_vector.as_one_stream(log)
    elif first_axis == "time" or (first_axis is None and npz_vector.has_time_first(log)):
        log = npz_vector.as_streams(log)
    axes = 2 if log.states.values.ndim == 3 else 1
    states, actions = _rows(log.states, axes), _rows(log.actions, axes)
    if log.next_states is not None:
        return _by_transition(log, log.next_states, states, actions, autoreset)
    starts = _episode_axis_starts(log) if axes == 2 else _step_starts(log)
    if len(actions) == len(states):
        if axes == 1:
            starts = npz_vector.place_resets(log, states, actions, starts, autoreset)
        starts = _split_at_gaps(log, starts)
        used = continues(starts)
        log.actions.refuse(~np.isfinite(actions) & used[:, None], "is not finite")
        return pair_steps(states, actions[used], starts)
    used = continues(starts)
    if len(actions) != used.sum():
        raise TrajectoryFileError(
            f"{log.actions} does not fit {log.states}: it needs a row for each of the "
            f"{len(states)} states, or for each of the {used.sum()} transitions"
        )
    require_finite(log.actions)
    starts = _split_at_gaps(log, starts)
    return pair_steps(states, actions[continues(starts)[used]], starts)


def _rows(array: Named, axes: int) -> Floats:
    """Merge the leading axes that count steps. An array with no further axis is one column."""
    if array.values.ndim not in (axes, axes + 1):
        raise TrajectoryFileError(f"{array} must have {axes + 1} axes, to go with the states")
    return array.values.reshape(-1, array.values.shape[-1] if array.values.ndim > axes else 1)


def _split_at_gaps(log: Log, starts: Bools) -> Bools:
    def error(clock: Named, row: int, problem: str) -> TrajectoryFileError:
        return TrajectoryFileError(f"array {clock.name!r}, entry {row}: {problem}")

    gaps = np.zeros_like(starts)
    for clock in log.clocks:
        if clock.values.size == len(starts):
            gaps |= find_gaps(clock.values.ravel(), starts, partial(error, clock), strict=False)
    return starts | gaps


def _by_transition(
    log: Log, following: Named, states: Floats, actions: Floats, autoreset: str | None
) -> Trajectories:
    shape = log.states.values.shape
    if following.values.shape != shape:
        raise TrajectoryFileError(f"{following} must have the shape of {log.states}")
    if len(actions) != len(states) or len(log.actions.values) != shape[0]:
        raise TrajectoryFileError(f"{log.actions} must have a row for each in {log.states}")
    require_finite(log.states, log.actions, following)
    next_states = following.values.reshape(states.shape)
    if len(shape) == 3:
        starts, kept = _episode_axis_starts(log), np.ones(len(states), dtype=bool)
    else:
        starts = _marked_starts(log)
        kept = ~npz_vector.find_reset_rows(log, (states, actions, next_states), starts, autoreset)
    if log.labels is None:
        starts[1:] |= (states[1:] != next_states[:-1]).any(axis=1)
    if not kept.any():
        raise TrajectoryFileError("there are no transitions: every row is a reset")
    episodes = np.unique(np.cumsum(starts)[kept], return_inverse=True)[1].astype(np.int64)
    return Trajectories(states[kept], actions[kept], next_states[kept], episodes)


def _episode_axis_starts(log: Log) -> Bools:
    episodes, steps = log.states.values.shape[:2]
    if log.actions.values.shape[:2] not in ((episodes, steps), (episodes, steps - 1)):
        raise TrajectoryFileError(
            f"{log.actions} does not fit {log.states}: the axes are episode, step and component, "
            f"with an action for each state or each but the last. {npz_vector.TIME_FIRST}"
        )
    require_finite(log.states)
    # What follows an early end may be padding or a new run.
    for marks, edge in ((log.ends, -1), (log.starts, 0)):
        for flags in marks:
            if flags.values.ndim > 1:
                inside = flags.values != 0
                inside[:, edge] = False
                advice = f"save one row a step instead. {npz_vector.TIME_FIRST}"
                flags.refuse(inside, f"parts an episode in its middle; {advice}")
    return np.tile(np.arange(steps) == 0, episodes)


def _step_starts(log: Log) -> Bools:
    require_finite(log.states)
    if log.stream_length:
        return _marked_starts(log)
    if log.labels is not None:
        starts = _marked_starts(log)
        back = starts.copy()
        back[np.unique(log.labels.values, return_index=True)[1]] = False
        advice = "put one run's rows together, or rename a second"
        log.labels.refuse(back, f"comes back after another episode; {advice}")
        return starts
    steps = len(log.states.values)
    marks = [*(end.values[:-1] for end in log.ends), *(at.values[1:] for at in log.starts)]
    if len(log.actions.values) == steps - 1 and not any(flags.any() for flags in marks):
        return log.stream_starts()
    if not marks:
        raise TrajectoryFileError(
            f"nothing tells where episodes end in {log.states} and {log.actions}; add "
            "'next_states', 'episodes' or 'dones'. A single run has one state more than actions"
        )
    return _marked_starts(log)


def _marked_starts(log: Log) -> Bools:
    """Episode labels decide where there are any, and flags otherwise."""
    if log.labels is not None:
        labels = _per_row(log.labels, log.states)
        if labels.dtype.kind == "f":
            require_finite(log.labels)
        return np.asarray(log.stream_starts() | np.append(True, labels[1:] != labels[:-1]))
    for flags in (*log.starts, *log.ends):
        flags.refuse(~np.isin(_per_row(flags, log.states), (0, 1)), "is neither true nor false")
    starts = log.stream_starts()
    for flags in log.starts:
        starts |= flags.values.ravel() == 1
    for flags in log.ends:
        starts[1:] |= flags.values.ravel()[:-1] == 1
    return starts


def _per_row(marks: Named, states: Named) -> Array:
    rows = len(states.values)
    if marks.values.shape not in ((rows,), (rows, 1)):
        raise TrajectoryFileError(f"{marks} must have one entry for each row of {states}")
    return marks.values.ravel()
