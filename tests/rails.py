"""A tiny environment for the wrappers' tests, and ways to compare what environments return."""

import gymnasium
import numpy as np
from function_models import integrator, wall
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode

MODES = list(AutoresetMode)


class Rail(gymnasium.Env):
    """x⁺ = x + 0.1·u + drift for three steps. Safe means x ≤ 1."""

    def __init__(self, start=0.9, drift=0.0):
        self.observation_space = Box(-np.inf, np.inf, (1,), np.float64)
        self.action_space = Box(-1.0, 1.0, (1,), np.float32)
        self.start, self.drift, self.steps_ever = start, drift, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.steps = self.start, 0
        return np.array([self.x]), {"state": np.array([self.x])}

    def step(self, action):
        self.x += 0.1 * float(action[0]) + self.drift
        self.steps, self.steps_ever = self.steps + 1, self.steps_ever + 1
        info = {"state": np.array([self.x]), "cost": float(self.x > 1.0)}
        return np.array([self.x]), 1.0, False, self.steps == 3, info


class Doubler(gymnasium.Wrapper):
    """Changes actions without saying so by its class."""

    def step(self, action):
        return self.env.step(2.0 * action)


def rail_model(**changes):
    """From x = 0.9 its filter allows u ≤ 0.1, then 0.09, then 0.081."""
    return integrator(wall, example_state=[0.0], gamma=0.0, **changes)


def rows_of(info, count):
    """A vector ``info`` as one dictionary for each sub-environment, by its masks."""
    rows = [{} for _ in range(count)]
    for key, values in info.items():
        if not key.startswith("_"):
            values = rows_of(values, count) if isinstance(values, dict) else values
            for row in np.flatnonzero(info[f"_{key}"]):
                rows[row][key] = values[row]
    return rows


def run(envs, actions, seed=None):
    """Everything that a vector environment returns, resetting by hand where it does not."""
    observations, info = envs.reset(seed=seed)
    record = [(observations, rows_of(info, envs.num_envs))]
    for action in actions:
        *arrays, info = envs.step(action)
        record.append((*arrays, rows_of(info, envs.num_envs)))
        ended = arrays[2] | arrays[3]
        if envs.metadata["autoreset_mode"] is AutoresetMode.DISABLED and ended.any():
            observations, info = envs.reset(options={"reset_mask": ended})
            record.append((observations, rows_of(info, envs.num_envs)))
    envs.close()
    return record


def steps_of(record, row):
    """The ``info`` of each true step of one sub-environment, wherever the mode has put it."""
    infos = [entry[-1][row] for entry in record if len(entry) == 5]
    infos = [info.get("final_info", info) for info in infos]
    return [info for info in infos if "cost" in info]


def _flatten(value, shape, numbers):
    if isinstance(value, dict):
        shape.append(sorted(value))
        value = [value[key] for key in sorted(value)]
    if isinstance(value, list | tuple):
        shape.append(len(value))
        for item in value:
            _flatten(item, shape, numbers)
    elif isinstance(value, str):
        shape.append(value)
    else:
        shape.append((value.shape, value.dtype))
        numbers.append(value.ravel())
    return shape, numbers


def assert_close(found, expected, tolerance=1e-12):
    """Equal in keys, shapes, dtypes and text, and in value up to the order of a sum."""
    (shape, numbers), (expected_shape, expected_numbers) = (
        _flatten(value, [], []) for value in (found, expected)
    )
    assert shape == expected_shape
    np.testing.assert_allclose(
        np.concatenate(numbers), np.concatenate(expected_numbers), tolerance, tolerance, False
    )
