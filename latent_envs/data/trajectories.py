"""Logged transitions, as training takes them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from latent_envs.arrays import Floats


@dataclass(frozen=True, eq=False)
class Trajectories:
    """One row a transition: ``actions[i]`` took ``states[i]`` to ``next_states[i]``.

    Attributes:
        states: Shape ``(transitions, state size)``.
        actions: Shape ``(transitions, action size)``.
        next_states: Shape ``(transitions, state size)``.
        episodes: Shape ``(transitions,)``. Counts 0, 1, ... with no gaps; the rows of an episode
            stand together, in the order of the file.
    """

    states: Floats
    actions: Floats
    next_states: Floats
    episodes: NDArray[np.int64]

    def __len__(self) -> int:
        """The number of transitions."""
        return len(self.states)
