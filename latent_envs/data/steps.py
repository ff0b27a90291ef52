"""From time steps to transitions."""

from collections.abc import Sequence

import numpy as np

from latent_envs.arrays import Bools, Floats
from latent_envs.data.trajectories import Trajectories
from latent_envs.errors import TrajectoryFileError

# The names of flags that mark an episode's last step.
END_FLAGS = (
    *("dones", "done", "terminals", "timeouts"),
    *("terminated", "truncated", "terminations", "truncations"),
)


def continues(starts: Bools) -> Bools:
    """Mark each step that has a next one in its episode, given each episode's first step."""
    return np.append(~starts[1:], False)


def pair_steps(states: Floats, actions: Floats, starts: Bools) -> Trajectories:
    """Pair each step with the next of its episode. ``actions`` has a row for each pair."""
    rows = np.flatnonzero(continues(starts))
    if not len(rows):
        raise TrajectoryFileError("there are no transitions: no episode has two time steps")
    episodes = np.cumsum(starts[rows], dtype=np.int64) - 1
    return Trajectories(states[rows], actions, states[rows + 1], episodes)


def join_episodes(parts: Sequence[Trajectories]) -> Trajectories:
    """Put episodes one after another."""
    sizes = sorted({(part.states.shape[1], part.actions.shape[1]) for part in parts})
    if len(sizes) > 1:
        raise TrajectoryFileError(f"the episodes differ in their (state, action) sizes: {sizes}")
    starts = np.concatenate([np.diff(part.episodes, prepend=-1) for part in parts])
    return Trajectories(
        np.concatenate([part.states for part in parts]),
        np.concatenate([part.actions for part in parts]),
        np.concatenate([part.next_states for part in parts]),
        np.cumsum(starts, dtype=np.int64) - 1,
    )
