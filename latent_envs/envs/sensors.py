"""The errors that an environment adds to what it shows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from latent_envs.arrays import Floats, as_vector, require_choice

SensorNoise = str | Callable[[Floats, np.random.Generator], Any]


@dataclass(frozen=True)
class Sensors:
    """Errors within ``bounds``: uniform, at either end, or as a function of the state says."""

    bounds: tuple[float, ...]
    noise: SensorNoise

    def __post_init__(self) -> None:
        if not callable(self.noise):
            require_choice(self.noise, ("uniform", "extreme"), "sensor_noise (if not a callable)")

    def errors(self, rng: np.random.Generator, states: Floats) -> Floats:
        """One row for each of these true states."""
        bounds, noise = np.array(self.bounds), self.noise
        if callable(noise):
            name = "the value of the sensor_noise callable"
            rows = [as_vector(noise(state.copy(), rng), len(bounds), name) for state in states]
            return np.clip(rows, -bounds, bounds)
        shares = rng.uniform(-1.0, 1.0, (len(states), len(bounds)))
        return np.asarray(bounds * (shares if noise == "uniform" else np.sign(shares)))

    def widened(self, space: Box) -> Any:
        bounds = self.bounds or 0.0
        return Box(space.low - bounds, space.high + bounds, dtype=np.float64)
