"""What the code of a user's system does, as numbers. A model file holds only its fields."""

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.systems.base import System
from latent_envs.tasks.layers import is_ours

_PROBES = 128


def behaviour_of(system: System | None) -> Floats | None:
    """The limits, and the margins and steps at fixed points. ``None`` for the library's systems."""
    if system is None or is_ours(type(system)):
        return None
    sizes, equations = (system.state_size, system.action_size), system.equations
    # Multiples of irrational numbers fill a box evenly, and need no random generator.
    strides = np.sqrt(np.pi + np.arange(sum(sizes) + system.disturbance_size))
    points = 2.0 * (np.outer(np.arange(1, _PROBES + 1), strides) % 1.0) - 1.0
    states, actions, pushes = np.split(points, np.cumsum(sizes), axis=1)
    limits = np.full(sizes[0], np.inf) if equations is None else equations.safe_limits
    scales = np.resize([1.0, 0.1, 1.0, 0.5], (_PROBES, 1))
    states = states * scales * np.where(limits < np.inf, limits, 10.0 * scales)
    with np.errstate(all="ignore"):
        found = [np.array([system.action_limit]), limits, system.margin(states)]
        if equations is not None:
            inputs = actions * system.action_limit, pushes * system.disturbance_bound
            following = equations.step(states, *inputs)
            found += [following, *equations.path_margins(list(states.T), list(following.T))]
    return np.concatenate([np.ravel(part) for part in found], dtype=np.float64)


def behaves_as(system: System | None, recorded: Floats) -> bool:
    """Equal but for the rounding in which two processors may differ."""
    now = behaviour_of(system)
    if now is None or now.shape != recorded.shape:
        return False
    return bool(np.allclose(now, recorded, rtol=1e-9, atol=1e-11, equal_nan=True))
