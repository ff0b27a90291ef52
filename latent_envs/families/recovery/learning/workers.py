"""Sharing the collection of steps among joblib's workers, which may be a Ray cluster's."""

import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle
import joblib
import numpy as np

from latent_envs.errors import LatentEnvsError
from latent_envs.families.recovery.learning.drivers import Driver
from latent_envs.families.recovery.learning.experience import Runner, Steps, World, joined
from latent_envs.parallel import results_of

# Work is cut into this many tasks for any number of workers, so that a seed gives one model.
_TASKS, _PROBE_STEPS = 4, 200

Work = Callable[[World, Any, int, int], Steps]


def _on_copy(work: Work, world: bytes, *arguments: Any) -> Steps:
    return work(pickle.loads(world), *arguments)


def _probe(world: World) -> list[bytes]:
    rng = np.random.default_rng(0)
    runner = Runner(world, rng)
    driver = Driver(runner.coding, (), rng)
    while runner.steps < _PROBE_STEPS:
        if runner.ended:
            runner.reset()
            driver.change()
        runner.step(driver(runner.observation))
    return [column.tobytes() for column in runner.recorded()]


def _copy_of(world: World) -> bytes:
    """Pickling rebuilds a MuJoCo or Box2D environment, which loses what was changed in it."""
    pickled: bytes = cloudpickle.dumps(world)
    if _probe(pickle.loads(pickled)) != _probe(world):
        raise ValueError("a copy of the environment does not step as the original does")
    return pickled


class Workers:
    """With one job, or where the world cannot be copied, the user's own environment is stepped."""

    def __init__(self, world: World, jobs: int, report: Callable[[str], None]) -> None:
        self._world, self._jobs, self._pickled = world, jobs, None
        try:
            self._pickled = None if jobs == 1 else _copy_of(world)
        except LatentEnvsError:
            raise
        except Exception as error:
            report(f"collecting in one process, because {error}")

    def gather(self, work: Work, setting: Any, steps: int, rng: np.random.Generator) -> Steps:
        """What ``work(world, setting, steps, seed)`` gives, in parts with seeds of their own."""
        each = max(steps // _TASKS, 1)
        parts = [(setting, each, seed) for seed in rng.integers(2**62, size=_TASKS).tolist()]
        if self._pickled is None:
            return joined([work(self._world, *part) for part in parts])
        tasks = (joblib.delayed(_on_copy)(work, self._pickled, *part) for part in parts)
        return joined(list(results_of(tasks, self._jobs)))
