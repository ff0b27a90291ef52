"""The planar quadrotor. With the thrusts T₁ (left) and T₂ (right), and the wind's force w:

m·ẍ = −(T₁ + T₂)·sin θ + w₁        m·z̈ = (T₁ + T₂)·cos θ − m·g + w₂        I·θ̈ = l·(T₂ − T₁)
"""

from functools import lru_cache
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from latent_envs.arrays import as_number
from latent_envs.systems.base import RegulatedSystem, System


@lru_cache(maxsize=16)
def quadrotor(
    *,
    mass: float = 0.5,
    inertia: float = 0.01,
    arm: float = 0.15,
    gravity: float = 9.8,
    max_thrust: float = 5.0,
) -> RegulatedSystem:
    """It hovers at a height of 1 m, in a room 4 m wide and 2 m high, and may tilt by 0.5 rad."""
    for name, value in dict(locals()).items():
        as_number(value, name, above=0.0)

    def rates(x: Any, u: Any, wind: Any) -> list[Any]:
        thrust = u[0] + u[1]
        across = (wind[0] - thrust * np.sin(x[2])) / mass
        upwards = (wind[1] + thrust * np.cos(x[2])) / mass - gravity
        return [*x[3:], across, upwards, arm * (u[1] - u[0]) / inertia]

    return System.from_equations(
        rates,
        dt=0.02,
        action_space=Box(0.0, max_thrust, (2,)),
        disturbance_size=2,
        disturbance_bound=0.1,
        safe={0: (-2.0, 2.0), 1: (0.0, 2.0), 2: (-0.5, 0.5)},
        starts=([-0.2, 0.8, -0.1, -0.1, -0.1, -0.1], [0.2, 1.2, 0.1, 0.1, 0.1, 0.1]),
        state_names=("x", "z", "θ", "ẋ", "ż", "θ̇"),
    )
