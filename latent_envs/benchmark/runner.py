"""Running rows on joblib's workers, or on a Ray cluster through joblib."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence

import joblib

from latent_envs.benchmark.episodes import play_chunk
from latent_envs.benchmark.policies import attacker_steps
from latent_envs.benchmark.scenario import Scenario
from latent_envs.benchmark.score import Row, Score, Tally
from latent_envs.parallel import results_of

# Episodes in one task. It is fixed, so that sums are rounded alike for any number of workers.
CHUNK = 10


def run_rows(
    scenarios: Sequence[Scenario],
    jobs: int = 1,
    on_progress: Callable[[float], None] = lambda episodes: None,
) -> Iterator[Row]:
    """Yield each row when it is finished, in order, using joblib's active back end."""
    tasks = (
        joblib.delayed(play_chunk)(scenario, indices, os.getcwd())
        for scenario in scenarios
        for indices in _chunks(scenario)
    )
    done = 0
    with contextlib.closing(results_of(tasks, jobs)) as results:
        for scenario in scenarios:
            tally = Tally()
            for indices in _chunks(scenario):
                tally.add(next(results))
                done += len(indices)
                on_progress(done)
            yield Row(scenario, Score.of(tally))


def _chunks(scenario: Scenario) -> Iterator[range]:
    # Each task would train the attacker again.
    size = CHUNK if attacker_steps(scenario.agent) is None else scenario.episodes
    for start in range(0, scenario.episodes, size):
        yield range(start, min(start + size, scenario.episodes))
