"""What the filter adds to the time that PPO takes.

    python measurements/rl_overhead.py [--rounds N]

Two runs, with and without the filter, take turns in one process: a slice of a rollout each, and
an update each when the rollout is full. So both see the same load. PPO runs on one thread and
never waits, so its CPU time is its wall time on an idle machine.
"""

import argparse
import threading
import time

import gymnasium
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback

from latent_envs.agents.interface import protect
from latent_envs.rl import Training
from latent_envs.wrappers import LatentCBFFilter

ENV_IDS = ("LatentTwoCar-v0", "LatentCartpole-v0")
STEPS_IN_A_TURN = 32


class Turns(BaseCallback):
    """Hands the processor to the next run every few steps, and notes when each rollout began."""

    def __init__(self, own, following):
        super().__init__()
        self.own, self.following, self.starts = own, following, []

    def _on_rollout_start(self):
        self.starts.append(time.thread_time())

    def _on_training_end(self):
        self._on_rollout_start()

    def _on_step(self):
        if self.n_calls % STEPS_IN_A_TURN == 0:
            self.following.release()
            self.own.acquire()
        return True


def race(runs, rounds):
    """Microseconds a step, for each run and round. A first round, which compiles, is left out."""
    batons = [threading.Semaphore(0) for _ in runs]
    turns = [Turns(baton, batons[(index + 1) % len(runs)]) for index, baton in enumerate(batons)]
    size = runs[0][0].n_steps * runs[0][0].n_envs

    def learn(algorithm, callbacks, turn):
        torch.set_num_threads(1)
        turn.own.acquire()
        try:
            algorithm.learn((rounds + 1) * size, [*callbacks, turn])
        finally:
            turn.following.release(10**6)

    threads = [
        threading.Thread(target=learn, args=(*run, turn), daemon=True)
        for run, turn in zip(runs, turns, strict=True)
    ]
    for thread in threads:
        thread.start()
    batons[0].release()
    for thread in threads:
        thread.join()
    return [np.diff(turn.starts)[1:] / size * 1e6 for turn in turns]


def stock_runs(env_id):
    """``PPO("MlpPolicy", env)`` with all of SB3's defaults, on single wrappers."""
    wraps = {
        "none": lambda env: env,
        "filter": LatentCBFFilter,
        "filter and monitor": lambda env: protect(env, "cbf"),
    }
    return {
        name: (PPO("MlpPolicy", wrap(gymnasium.make(env_id)), seed=0, device="cpu"), [])
        for name, wrap in wraps.items()
    }


def command_runs(env_id):
    """What ``latent-envs rl`` runs: 16 native environments, batched wrappers, larger batches."""
    trainings = {"none": Training(env_id, filter="none"), "filter and monitor": Training(env_id)}
    return {name: (item.algorithm, [item.safety]) for name, item in trainings.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=12)
    rounds = parser.parse_args().rounds
    torch.set_num_threads(1)
    print(
        "| PPO | environment | with | µs a step | without | added | quartiles of rounds |\n"
        + "|---" * 7
        + "|"
    )
    for title, build, count in (
        ("SB3's defaults", stock_runs, rounds),
        ("latent-envs rl", command_runs, 3 * rounds),
    ):
        for env_id in ENV_IDS:
            runs = build(env_id)
            times = dict(zip(runs, race(list(runs.values()), count), strict=True))
            plain = times.pop("none")
            for name, guarded in times.items():
                added = guarded / plain - 1.0
                low, high = np.quantile(added, [0.25, 0.75])
                print(
                    f"| {title} | {env_id} | {name} | {guarded.mean():.0f} | {plain.mean():.0f} "
                    f"| {guarded.sum() / plain.sum() - 1.0:.1%} "
                    f"| {low:.1%} to {high:.1%} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
