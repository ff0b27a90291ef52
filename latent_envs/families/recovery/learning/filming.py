"""Keeping one run of a model that reads pictures, for its figure."""

import numpy as np

from latent_envs.control import SafetyFilter
from latent_envs.families.recovery.film import Film
from latent_envs.families.recovery.learning.drivers import Driver
from latent_envs.families.recovery.learning.experience import Runner, World
from latent_envs.families.recovery.model import RecoveryModel
from latent_envs.models import grading

_RUNS, _STEPS, _PICTURES = 8, 80, 8


def with_film(model: RecoveryModel, world: World, rng: np.random.Generator) -> RecoveryModel:
    """Keep that of a few attacked runs in which the filter steps in nearest half of the time."""
    if model.sight is None or (camera := model.sight.camera) is None:
        return model
    runner, shield, films = Runner(world, rng), SafetyFilter(model), []
    driver = Driver(runner.coding, world.policies, rng)
    for _ in range(_RUNS):
        runner.reset()
        driver.change()
        steps = []
        while not runner.ended and runner.age < _STEPS:
            proposal = runner.coding.actions(driver(runner.observation))
            action, intervened, _ = shield.filter_one(runner.state, proposal)
            steps.append((runner.state, intervened, camera.read(runner.observation)))
            runner.step(action.astype(float).ravel())
        states, changes, pictures = map(np.array, zip(*steps, strict=True))
        moments = np.unique(np.linspace(0, len(steps) - 1, _PICTURES).round().astype(int))
        shown, values = np.rint(255.0 * pictures[moments]), model.encode_rows(states)[:, 0]
        films.append(Film(values=values, intervened=changes, moments=moments, pictures=shown))
    return grading.restamped(model, film=min(films, key=lambda f: abs(f.intervened.mean() - 0.5)))
