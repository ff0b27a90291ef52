"""Logs of vector environments, which have time as their first axis and resets among their rows."""

import warnings
from dataclasses import replace

import numpy as np

from latent_envs.arrays import Array, Bools, Floats
from latent_envs.data.evidence import guess_autoreset, guess_first_axis
from latent_envs.data.npz_log import Log, Named, require_finite
from latent_envs.data.steps import continues
from latent_envs.errors import LogLayoutWarning, TrajectoryFileError

TIME_FIRST = "If the axes are time, environment and component, pass first_axis='time'"
_MODES = (
    "Pass autoreset='next-step' (Gymnasium's vector environments), "
    "'same-step' (Stable-Baselines3's) or 'disabled' (no row is a reset)"
)


def has_time_first(log: Log) -> bool:
    """Whether states with three axes have time first. If they only seem to, refuse them."""
    states, actions = log.states.values, log.actions.values
    if actions.shape[:2] != states.shape[:2]:
        return False
    if log.next_states is not None:
        following = log.next_states.values
        return following.shape == states.shape and bool(
            (states[1:] == following[:-1]).all(axis=2).sum()
            > (states[:, 1:] == following[:, :-1]).all(axis=2).sum()
        )
    require_finite(log.states)
    guess = guess_first_axis(states, np.atleast_3d(actions))
    advice = f"{TIME_FIRST}; if episode, step and component, first_axis='episode'"
    if guess == "time":
        raise TrajectoryFileError(
            f"{log.states} is ambiguous: its first axis may count time, not episodes. {advice}"
        )
    if guess is None:
        _warn(f"the first axis of {log.states} is taken to count episodes", advice)
    return False


def as_streams(log: Log) -> Log:
    """Turn arrays of (time, environment, ...) into rows, one environment after another."""
    steps, environments = log.states.values.shape[:2]
    require_finite(log.states, *filter(None, [log.next_states]))

    def rows(array: Named, *, may_stop_short: bool = False) -> Named:
        values = array.values
        if may_stop_short and log.next_states is None and len(values) == steps - 1:
            values = _with_last_row(values)
        if values.shape[:2] != (steps, environments):
            raise TrajectoryFileError(
                f"{array} does not fit {log.states}: the axes are time, environment and component"
            )
        return Named(array.name, values.swapaxes(0, 1).reshape(-1, *values.shape[2:]))

    used = log.actions.values[: None if log.next_states else steps - 1]
    require_finite(Named(log.actions.name, used))
    return Log(
        rows(log.states),
        rows(log.actions, may_stop_short=True),
        log.next_states and rows(log.next_states),
        log.labels and rows(log.labels),
        [rows(flags, may_stop_short=True) for flags in log.starts],
        [rows(flags, may_stop_short=True) for flags in log.ends],
        [rows(clock) for clock in log.clocks],
        steps,
    )


def as_one_stream(log: Log) -> Log:
    """Give the last state a row, where one environment logged a state more than steps."""
    steps = len(log.actions.values)
    lengths = {len(flags.values) for flags in (*log.starts, *log.ends)}
    if log.next_states or log.labels or len(log.states.values) != steps + 1 or lengths != {steps}:
        return log
    if not any(flags.values[:-1].any() for flags in log.ends):
        return log
    actions, *flags = (
        Named(array.name, _with_last_row(array.values))
        for array in (log.actions, *log.starts, *log.ends)
    )
    starts, ends = flags[: len(log.starts)], flags[len(log.starts) :]
    return replace(log, actions=actions, starts=starts, ends=ends, stream_length=steps + 1)


def find_reset_rows(
    log: Log, table: tuple[Floats, Floats, Floats], starts: Bools, autoreset: str | None
) -> Bools:
    """Mark the transitions that are resets, in states, actions and next states.

    The sign of them is that an episode starts from the very state that the last one reached.
    """
    states, _, next_states = table
    resets, flagged = np.zeros_like(starts), np.zeros_like(starts)
    for flags in log.ends:
        if flags.values.size == len(starts):
            flagged |= flags.values.ravel() == 1
    marked = (starts & ~log.stream_starts())[1:]
    ends = np.flatnonzero(marked & (states[1:] == next_states[:-1]).all(axis=1))
    # In a small world, a few episodes start where the last one ended by chance.
    if autoreset is None and len(ends) and 2 * len(ends) >= marked.sum():
        ordinary = np.setdiff1d(np.flatnonzero(~flagged), [ends, ends + 1])
        autoreset = guess_autoreset(*table, ends, ordinary)
        if "perhaps" in str(autoreset) or (autoreset is None and log.stream_length):
            raise _unclear(log, ends[0])
        if autoreset is None and log.ends:
            _warn(f"no row of {log.states} is taken for a reset", _MODES)
    if autoreset in ("next-step", "same-step"):
        resets[ends + (autoreset == "next-step")] = True
    if autoreset == "same-step" and len(ends):
        # The last row of an environment has no later one to give it away.
        resets |= flagged & ~continues(log.stream_starts())
    return resets


def place_resets(
    log: Log, states: Floats, actions: Floats, starts: Bools, autoreset: str | None
) -> Bools:
    """In a log by step, move each start on by one if its row holds the last episode's end."""
    edges = log.stream_starts()
    marked = starts & ~edges
    if autoreset is None and (log.ends or log.stream_length):
        ends = np.flatnonzero((marked & continues(edges))[1:])
        ordinary = np.flatnonzero(~marked & continues(starts))
        if len(ends):
            autoreset = guess_autoreset(
                states, actions, np.roll(states, -1, axis=0), ends, ordinary
            )
            # An ordinary log by step has a reset after each flag, and needs no proof of it.
            in_doubt = log.stream_length and autoreset not in ("next-step", "same-step")
            if in_doubt or autoreset == "next-step, perhaps":
                raise _unclear(log, ends[0])
            if autoreset in (None, "either, perhaps"):
                _warn(f"each flag is taken to mark an episode's last row in {log.states}", _MODES)
    return edges | np.append(False, marked[:-1]) if autoreset == "next-step" else starts


def _with_last_row(values: Array) -> Array:
    return np.concatenate([values, np.zeros_like(values[:1])])


def _unclear(log: Log, row: int) -> TrajectoryFileError:
    step = row % (log.stream_length or len(log.states.values))
    return TrajectoryFileError(
        f"{log.states.name!r} runs on past the end of an episode at index {step}, so a reset may "
        f"be logged as a step. {_MODES}"
    )


def _warn(reading: str, advice: str) -> None:
    message = f"{reading}, but the numbers neither confirm nor refute that. {advice}"
    warnings.warn(message, LogLayoutWarning, stacklevel=2)
