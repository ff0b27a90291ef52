"""The paper's two data sets: short runs under random actions, and one free step from each state."""

from dataclasses import dataclass

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.errors import TrainingError
from latent_envs.systems import RegulatedSystem

RUN_STATES = 16
# Runs are dropped at this multiple of a safe limit. For the pole's 0.5 rad that is π/2.
_FALLEN = np.pi


@dataclass(frozen=True, eq=False)
class Windows:
    """Runs of equal length, as offsets from the operating point.

    ``states`` is ``(runs, steps + 1, n)`` and ``actions`` is ``(runs, steps, m)``.
    """

    states: Floats
    actions: Floats

    def __len__(self) -> int:
        return len(self.states)

    @property
    def all_states(self) -> Floats:
        return self.states.reshape(-1, self.states.shape[2])


def random_runs(system: RegulatedSystem, runs: int, rng: np.random.Generator) -> Windows:
    """Runs whose first state and action lie on a grid over the start box and the action box."""
    size, limit = system.state_size, system.action_limit
    dimensions = size + system.action_size
    points = max(2, int(np.ceil(runs ** (1.0 / dimensions) - 1e-9)))
    cells = np.unravel_index(
        rng.choice(points**dimensions, runs, replace=False), (points,) * dimensions
    )
    grid = np.linspace(-1.0, 1.0, points)[np.stack(cells, axis=1)]
    actions = rng.uniform(-limit, limit, (runs, RUN_STATES - 1, system.action_size))
    actions[:, 0] = limit * grid[:, size:]
    path = [system.start_radius * grid[:, :size]]
    for step in range(RUN_STATES - 1):
        path.append(system.step(path[-1], actions[:, step]))
    states = np.stack(path, axis=1)
    kept = (np.abs(states) < _FALLEN * system.safe_limits).all(axis=(1, 2))
    if kept.sum() < 2 * dimensions:
        raise TrainingError(
            f"only {kept.sum()} of {runs} random runs stayed near the safe set for {RUN_STATES} "
            "states: the system moves too far in one step for this recipe"
        )
    return Windows(states[kept], actions[kept])


def drift_steps(system: RegulatedSystem, runs: Windows) -> Windows:
    """One step with no action from every state of ``runs``."""
    states = runs.all_states
    actions = np.zeros((len(states), system.action_size))
    return Windows(np.stack([states, system.step(states, actions)], axis=1), actions[:, None])
