"""Time per episode and peak memory of ``latent-envs bench`` as the number of episodes grows.

    python measurements/scaling.py [EPISODES ...]

Each size runs in a process of its own, after one episode that loads the compiled code.
"""

import dataclasses
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from latent_envs.benchmark.runner import run_rows
from latent_envs.benchmark.scenario import Scenario

ROW = Scenario(env="LatentTwoCar-v0", agent="random", filter="cbf", episodes=1, max_steps=100)
# getrusage counts in bytes on macOS, and in KiB elsewhere.
_UNITS_PER_MIB = 2**20 if sys.platform == "darwin" else 2**10


def warm_up() -> None:
    list(run_rows([ROW]))


def measure(episodes: int) -> tuple[float, float]:
    """Milliseconds of CPU for each episode, and the process's peak memory in MiB."""
    warm_up()
    start = time.process_time()
    list(run_rows([dataclasses.replace(ROW, episodes=episodes)]))
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1000.0 * seconds / episodes, peak / _UNITS_PER_MIB


def main() -> None:
    sizes = [int(word) for word in sys.argv[1:]] or [1_000, 10_000]
    context = multiprocessing.get_context("spawn")
    print(f"{ROW}, {ROW.max_steps} steps\nepisodes  ms/episode  peak MiB")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        # Compiling takes memory that must not count against the first size.
        pool.submit(warm_up).result()
        for size, (milliseconds, peak) in zip(sizes, pool.map(measure, sizes), strict=True):
            print(f"{size:8d}  {milliseconds:10.2f}  {peak:8.1f}", flush=True)


if __name__ == "__main__":
    main()
