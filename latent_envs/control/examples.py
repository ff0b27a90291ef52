"""Arguments on which a model's kernels are run once, so that no later step waits to compile."""

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.models import LatentModel


def example_rows(
    model: LatentModel, *, compiled: bool, state: Floats | None = None
) -> tuple[Floats, Floats]:
    """States, and an action at each end of the box. A user's plain functions get no rows."""
    if state is None:
        state = np.arange(1.0, (model.state_size or 0) + 1.0)
    count = 2 if len(state) and (compiled or not model.hand_written) else 0
    states = np.tile(np.asarray(state, float), (count, 1))
    return states, np.array([model.action_low, model.action_high], float)[:count]
