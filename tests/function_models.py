"""Small models made of functions, for the tests of filters and agents."""

import numpy as np
from gymnasium.spaces import Box

from latent_envs import LatentModel


def integrator(*barriers, size=1, time="discrete", **changes):
    """x⁺ = x + 0.1·u with α = 0.1, or ẋ = u held for 0.1 s with α = 1; u is in [−1, 1]."""
    arguments = {
        "encode": lambda x: x,
        "drift": lambda z: z,
        "input_matrix": lambda z: 0.1 * np.eye(size),
        "action_space": Box(-1.0, 1.0, (size,)),
        "barriers": barriers,
        "time": time,
    }
    if time == "continuous":
        arguments |= {"drift": np.zeros_like, "input_matrix": lambda z: np.eye(size)}
        arguments |= {"alpha": 1.0, "dt": 0.1}
    return LatentModel.from_functions(**arguments | changes)


def wall(z):
    return 1.0 - z[0]
