"""What a start costs: the import, beside Gymnasium's, and the steps of a run with an empty cache.

python measurements/light_start.py [--rounds N] [--model FILE ...]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time


def import_seconds(module):
    code = f"import time; t = time.process_time(); import {module}; print(time.process_time() - t)"
    return float(subprocess.check_output([sys.executable, "-c", code]))


def contenders(models):
    """A name, and a function that builds the environment, for each kind of stack."""
    import gymnasium as gym

    from latent_envs import LatentModel, load_model, wrappers
    from latent_envs.agents.interface import Interface, protect

    def build(env_id, count, name, interface=None, model=None, **options):
        env = gym.make_vec(env_id, count) if count else gym.make(env_id)
        return (interface or Interface()).wrap(protect(env, name, model, **options))

    def pushed(count):
        options = {"disturbance": "random", "max_episode_steps": 20}
        env_id = "LatentCartpole-v0"
        env = gym.make_vec(env_id, count, **options) if count else gym.make(env_id, **options)
        return (wrappers.vector if count else wrappers).CertifiedSetMonitor(env)

    def sensed(count):
        options = {"sensor_error": 0.01, "delay": 2}
        return protect(
            gym.make_vec(cars, count, **options) if count else gym.make(cars, **options), "cbf"
        )

    speed_limit = LatentModel.from_functions(
        encode=lambda state: state[1:],
        drift=lambda z: z,
        input_matrix=lambda z: [[0.0015]],
        barriers=[lambda z: 1.0 - z[0] ** 2],
        action_space=gym.spaces.Box(-1.0, 1.0, (1,)),
    )
    pole, cars = "LatentCartpole-v0", "LatentTwoCar-v0"
    for count, form in ((0, "single"), (4, "vector")):
        rows = {
            "cartpole, barrier": (pole, count, "cbf"),
            "cartpole, Lyapunov": (pole, count, "lyapunov", Interface("latent")),
            "two cars": (cars, count, "cbf", Interface("full", "task")),
            "two cars, latent": (cars, count, "cbf", Interface("latent")),
            "navigation": ("LatentNavigation-v0", count, "none"),
            "Dubins": ("LatentDubins-v0", count, "none"),
            "quadrotor": ("LatentQuadrotor-v0", count, "cbf"),
            "own functions": ("MountainCarContinuous-v0", count, "cbf", None, speed_limit),
        }
        rows |= {path: (load_model(path).task.env_id, count, "cbf", None, path) for path in models}
        for name, arguments in rows.items():
            yield f"{name}, {form}", lambda arguments=arguments: build(*arguments)
        yield f"two cars, real sensors, {form}", lambda count=count: sensed(count)
        yield f"cartpole, monitor alone, {form}", lambda count=count: pushed(count)
    for solver in ("osqp", "daqp"):
        yield f"two cars, {solver}", lambda solver=solver: build(cars, 0, "cbf", solver=solver)
        yield f"cartpole, {solver}", lambda solver=solver: build(pole, 0, "cbf", solver=solver)


def watch_steps(env, steps=120):
    """How many kernels the steps compiled or loaded, and the CPU time of the slowest step."""
    import numpy as np
    from numba.core import event

    env.reset(seed=0)
    env.action_space.seed(0)
    slowest = 0.0
    with event.install_recorder("numba:compiler_lock") as recorder:
        for step in range(steps):
            action = env.action_space.sample()
            if np.asarray(action).dtype.kind == "f":
                frozen = np.broadcast_to(action, action.shape)
                action = (action, action.astype(float), action.tolist(), frozen)[step % 4]
            started = time.process_time()
            _, _, terminated, truncated, _ = env.step(action)
            slowest = max(slowest, time.process_time() - started)
            if np.ndim(terminated) == 0 and (terminated or truncated):
                env.reset()
    return len(recorder.buffer) // 2, slowest


def report_steps(models):
    print(
        "| stack | s to build and reset | compilations in steps | slowest step, ms |\n"
        + "|---" * 4
        + "|"
    )
    for name, build in contenders(models):
        started = time.process_time()
        env = build()
        env.reset(seed=0)
        built = time.process_time() - started
        compiled, slowest = watch_steps(env)
        print(f"| {name} | {built:.1f} | {compiled} | {1000 * slowest:.1f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--model", action="append", default=[])
    options = parser.parse_args()
    pairs = [[*map(import_seconds, ("latent_envs", "gymnasium"))] for _ in range(options.rounds)]
    ours, peer = map(min, zip(*pairs, strict=True))
    print(f"import latent_envs: {ours:.3f} s, {ours / peer:.2f} times gymnasium's; target 1.5")
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        report_steps(options.model)
