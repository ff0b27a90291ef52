"""What 64 sensors cost beside 4 states: one filter call, and each kind of certification.

Usage: python measurements/sensor_cost.py SENSOR_MODEL    (from own_systems.py)
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import gymnasium
import numpy as np
import sensor_cartpole  # noqa: F401

import latent_envs
from latent_envs.certification.methods import connection
from latent_envs.certification.transitions import check_by_attack


def seconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def costs(name: str, env_id: str) -> dict[str, float]:
    model, env = latent_envs.load_model(name), gymnasium.make(env_id)
    shield, state, rows = latent_envs.SafetyFilter(model), env.reset(seed=0)[0], []
    for action in np.random.default_rng(0).uniform(-3, 3, (500, 1)).astype(np.float32):
        rows.append((state, action))
        state = env.step(shield(state, action).action)[0]
    check = partial(latent_envs.certify, model, env=env)
    # certify would also search the 4-state model's equations, which the other does not have.
    runner, _ = connection(model, env, None, None)
    attack = partial(check_by_attack, model, model.certificate, runner, seed=0, steps=20_000)
    return {
        "filter call": seconds(lambda: [shield(*row) for row in rows], 50) / len(rows),
        "sampled check, 20,000 steps": seconds(attack, 3),
        "conformal check, 40 episodes": seconds(partial(check, "conformal", episodes=40), 3),
    }


if __name__ == "__main__":
    plain, sensed = (
        costs("cartpole-3d", "LatentCartpole-v0"),
        costs(sys.argv[1], "SensorCartpole-v0"),
    )
    for what, cost in plain.items():
        print(
            f"{what}: {cost:.3g} s and {sensed[what]:.3g} s, a ratio of {sensed[what] / cost:.2f}"
        )
