"""Running tasks on joblib's active back end, which may be a Ray cluster."""

import itertools
from collections.abc import Generator, Iterator
from typing import Any

import joblib

# Tasks for each worker in one round, on a back end that cannot stream its results.
_ROUND = 8


def results_of(tasks: Iterator[Any], jobs: int) -> Generator[Any, None, None]:
    """The results of ``joblib.delayed`` tasks, in order."""
    backend, _ = joblib.parallel.get_active_backend()
    if backend.supports_return_generator:
        yield from joblib.Parallel(jobs, return_as="generator", batch_size=1)(tasks)
        return
    size = _ROUND * joblib.effective_n_jobs(jobs)
    with joblib.Parallel(jobs, batch_size=1) as parallel:
        while batch := list(itertools.islice(tasks, size)):
            yield from parallel(batch)
