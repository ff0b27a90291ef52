"""Small environments for the tests of the rollout filter. x⁺ = x + 0.1·u, and safe means x ≤ 1."""

import gymnasium
import numpy as np
from gymnasium import spaces


class Corridor(gymnasium.Env):
    """It hands out the very array that it keeps its state in."""

    def __init__(self, action_space=None, start=0.0):
        self.action_space = action_space or spaces.Box(-1.0, 1.0, (1,))
        self.observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
        self.start, self.x, self.time = start, np.zeros(1), 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x[0], self.time = self.start, 0
        return self.observe(), {}

    def observe(self):
        return self.x

    def move(self, action):
        return 0.1 * float(np.sum(action))

    def step(self, action):
        self.x += self.move(action)
        self.time += 1
        position = float(self.x[0])
        return (
            self.observe(),
            position,
            False,
            False,
            {"cost": float(position > 1.0), "x": position},
        )


class Sled(Corridor):
    """The action changes the speed, which the observation does not show."""

    def reset(self, *, seed=None, options=None):
        self.speed = 0.0
        return super().reset(seed=seed)

    def move(self, action):
        self.speed += 0.01 * float(np.sum(action))
        return self.speed


class Windy(Corridor):
    def __init__(self, source="own"):
        super().__init__()
        self.source = source

    def move(self, action):
        if self.source == "space":
            return super().move(action) + 0.02 * float(self.action_space.sample()[0])
        generator = self.np_random if self.source == "own" else np.random
        return super().move(action) + generator.uniform(-0.02, 0.02)


class Nested(Corridor):
    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.observation_space = spaces.Dict(mode=spaces.Discrete(2), x=self.observation_space)

    def observe(self):
        return {"mode": 1, "x": self.x.copy()}


def play(env, action, steps, seed=0):
    """The ``info`` of each step under one held action."""
    env.reset(seed=seed)
    return [env.step(action)[4] for _ in range(steps)]


def statuses(infos):
    return {info["filter_status"] for info in infos}
