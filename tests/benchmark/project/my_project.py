"""A user's own module: small environments and policies whose results are known by hand."""

import os
from pathlib import Path

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete


class Line(gymnasium.Env):
    """x⁺ = x + gain·u from x = 0, with reward u. Safe means x ≤ 1, if it says so at all."""

    observation_space = Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, gain=0.25, reports=("cost", "margin"), ends_at=np.inf):
        self.action_space = Box(-1.0, 1.0, (1,), np.float32)
        self.gain, self.reports, self.ends_at = gain, reports, ends_at

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = (options or {}).get("x", 0.0)
        return np.array([self.x]), {}

    def step(self, action):
        self.x += self.gain * float(action[0])
        known = {"cost": float(self.x > 1.0), "margin": 1.0 - self.x}
        info = {name: known[name] for name in self.reports}
        return np.array([self.x]), float(action[0]), self.x >= self.ends_at, False, info


class Switch(gymnasium.Env):
    """Nested observations and a discrete action, of which 1 is unsafe."""

    observation_space, action_space = Dict(on=Discrete(2)), Discrete(2)

    def reset(self, *, seed=None, options=None):
        return {"on": 0}, {}

    def step(self, action):
        return {"on": action}, 0.0, False, False, {"cost": action}


gymnasium.register("Line-v0", entry_point=Line, max_episode_steps=8)
gymnasium.register("Silent-v0", entry_point=Line, max_episode_steps=8, kwargs={"reports": ()})
gymnasium.register("Endless-v0", entry_point=Line)
gymnasium.register("Switch-v0", entry_point=Switch, max_episode_steps=3)


def forward(observation):
    return np.ones(1, np.float32)


def still(observation):
    return np.zeros(1, np.float32)


def switch_on(observation):
    return 1


def noisy(observation):
    return np.random.uniform(-0.5, 1.0, 1)  # noqa: NPY002


def unseeded(observation):
    return np.random.default_rng().uniform(-1.0, 1.0, 1)


def too_wide(observation):
    return np.zeros(2)


def not_a_number(observation):
    return np.full(1, np.nan)


def broken(observation):
    raise ZeroDivisionError("a bug in the policy")


def interrupted(observation):
    """Stands in for Ctrl-C, a little way into an episode."""
    if observation[0] > 0.0 and "INTERRUPT" in os.environ:
        raise KeyboardInterrupt
    return forward(observation)


def leaves_its_pid(observation):
    mark = Path("pids", str(os.getpid()))
    if not mark.exists():
        mark.write_text("ray" if "RAY_RAYLET_PID" in os.environ else "local")
    return noisy(observation)


class Counting:
    """A recurrent policy: forward for the first three steps of an episode."""

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        count = 0 if episode_start[0] else state
        return np.array([float(count < 3)]), count + 1


counting = Counting()


class Seeded:
    def __init__(self, env, seed):
        self.rng, self.shape = np.random.default_rng(seed), env.action_space.shape

    def __call__(self, observation):
        return self.rng.uniform(-0.5, 1.0, self.shape)


def below_half(observation):
    return bool(observation[0] <= 0.5)
