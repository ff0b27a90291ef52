"""The corridor x⁺ = x + 0.1·u, with cost 1 beyond ±width."""

import gymnasium
import numpy as np
from gymnasium.spaces import Box


class Corridor(gymnasium.Env):
    def __init__(self, width=1.0):
        self.observation_space = Box(-np.inf, np.inf, (1,), np.float64)
        self.action_space = Box(-1.0, 1.0, (1,))
        self.edge = width

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.steps = self.np_random.uniform(-0.1, 0.1, 1) + (options or {}).get("x", 0), 0
        return self.x.copy(), {}

    def step(self, action):
        self.x, self.steps = self.x + 0.1 * np.asarray(action, float), self.steps + 1
        cost = float(abs(self.x[0]) > self.edge)
        return self.x.copy(), 0.0, False, self.steps == 30, {"cost": cost}


def halved(env, factor=0.5):
    return gymnasium.wrappers.TransformAction(env, lambda u: factor * u, env.action_space)


gymnasium.register("Corridor-v0", "corridors:Corridor", max_episode_steps=30)
