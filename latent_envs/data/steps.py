"""From time steps to transitions."""

import numpy as np

from latent_envs.arrays import Bools, Floats
from latent_envs.data.trajectories import Trajectories
from latent_envs.errors import TrajectoryFileError


def continues(starts: Bools) -> Bools:
    """Mark each step that has a next one in its episode, given each episode's first step."""
    return np.append(~starts[1:], False)


def pair_steps(states: Floats, actions: Floats, starts: Bools) -> Trajectories:
    """Pair each step with the next of its episode. An episode of one step gives nothing."""
    rows = np.flatnonzero(continues(starts))
    if not len(rows):
        raise TrajectoryFileError("there are no transitions: no episode has two time steps")
    episodes = np.cumsum(starts[rows], dtype=np.int64) - 1
    return Trajectories(states[rows], actions[rows], states[rows + 1], episodes)
