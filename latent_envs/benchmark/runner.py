"""Running rows on joblib's workers, or on a Ray cluster through joblib."""

import contextlib
import itertools
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import joblib

from latent_envs.benchmark.episodes import play_chunk
from latent_envs.benchmark.scenario import Scenario
from latent_envs.benchmark.score import Row, Score, Tally

# Episodes in one task. It is fixed, so that sums are rounded alike for any number of workers.
CHUNK = 10
# Tasks for each worker in one round, on a back end that cannot stream its results.
_ROUND = 8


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
    with contextlib.closing(_results(tasks, jobs)) as results:
        for scenario in scenarios:
            tally = Tally()
            for indices in _chunks(scenario):
                tally.add(next(results))
                done += len(indices)
                on_progress(done)
            yield Row(scenario, Score.of(tally))


def _chunks(scenario: Scenario) -> Iterator[range]:
    for start in range(0, scenario.episodes, CHUNK):
        yield range(start, min(start + CHUNK, scenario.episodes))


def _results(tasks: Iterator[Any], jobs: int) -> Generator[Tally, None, None]:
    backend, _ = joblib.parallel.get_active_backend()
    if backend.supports_return_generator:
        yield from joblib.Parallel(jobs, return_as="generator", batch_size=1)(tasks)
        return
    size = _ROUND * joblib.effective_n_jobs(jobs)
    with joblib.Parallel(jobs, batch_size=1) as parallel:
        while batch := list(itertools.islice(tasks, size)):
            yield from parallel(batch)
