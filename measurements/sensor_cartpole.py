"""``SensorCartpole-v0``: the cartpole seen through 64 sensors, each a noisy mix of its state."""

from typing import Any

import gymnasium
import numpy as np

from latent_envs.arrays import Floats
from latent_envs.envs import LatentCartpoleEnv

SENSORS = 64
MIXING = np.random.default_rng(0).normal(size=(SENSORS, 4))


class SensorCartpole(gymnasium.Env[Floats, Any]):
    """``noise`` is each sensor's standard deviation. Only the true ``cost`` is passed on."""

    def __init__(self, noise: float = 0.003) -> None:
        self.cartpole, self.noise = LatentCartpoleEnv(), noise
        self.action_space = self.cartpole.action_space
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (SENSORS,), np.float64)

    def _sense(self, state: Floats) -> Floats:
        return MIXING @ state + self.noise * self.np_random.normal(size=SENSORS)

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[Floats, dict[str, Any]]:
        super().reset(seed=seed)
        state, _ = self.cartpole.reset(seed=int(self.np_random.integers(2**63)), options=options)
        return self._sense(state), {"cost": 0.0}

    def step(self, action: Any) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        state, reward, terminated, truncated, info = self.cartpole.step(action)
        return self._sense(state), reward, terminated, truncated, {"cost": info["cost"]}


gymnasium.register("SensorCartpole-v0", entry_point=SensorCartpole, max_episode_steps=500)
