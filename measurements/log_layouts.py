"""How often ``read_trajectories`` tells the layout of a short .npz log when it is given no option.

python measurements/log_layouts.py [--seed S] [--list]

Each log is recorded from a real vector environment, so its true transitions are known.
"""

import argparse
import itertools
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import gymnasium as gym
import numpy as np

from latent_envs import read_trajectories
from latent_envs.errors import TrajectoryFileError

ENVIRONMENTS = (
    *("Pendulum-v1", "MountainCarContinuous-v0", "CartPole-v1", "Acrobot-v1"),
    *("InvertedPendulum-v5", "Hopper-v5", "HalfCheetah-v5", "Reacher-v5"),
    *("LatentCartpole-v0", "LatentTwoCar-v0", "LatentNavigation-v0", "LatentDubins-v0"),
)
RUNS_AND_STEPS = ((2, 3), (3, 3), (8, 2), (8, 4), (4, 8), (2, 20), (8, 20))
EPISODES_AND_STEPS = ((2, 5), (3, 5), (3, 12), (6, 8))
OUTCOMES = ("right", "right, with a warning", "refused", "wrong, with a warning", "wrong")


def record(env, seed, steps, held):
    """One episode's states and actions. It runs on past a termination, as far as it is asked."""
    env.action_space.seed(seed)
    states, actions = [env.reset(seed=seed)[0]], []
    for _ in range(steps):
        actions.append(env.action_space.sample() if held is None else held)
        states.append(env.step(actions[-1])[0])
    return np.array(states, float), np.array(actions, float).reshape(steps, -1)


def axis_logs(states, actions):
    for runs, steps in RUNS_AND_STEPS:
        x, u = states[:runs, :steps], actions[:runs, :steps]
        truth, size = (x[:, :-1], x[:, 1:]), f"{runs} runs of {steps}"
        yield "episode first", size, {"states": x, "actions": u}, truth
        yield "time first", size, {"states": x.swapaxes(0, 1), "actions": u.swapaxes(0, 1)}, truth


def reset_logs(states, actions):
    """The rows of one environment, as each autoreset mode gives them."""
    for episodes, steps in EPISODES_AND_STEPS:
        for mode, rows in (("next-step", steps + 1), ("same-step", steps)):
            x, u = (np.vstack(part[:episodes, :rows]) for part in (states, actions))
            ends = np.arange(len(x)) % rows == steps - 1
            truth = states[:episodes, : rows - 1], states[:episodes, 1:rows]
            size = f"{episodes} episodes of {steps}"
            yield f"{mode}, by step", size, {"states": x, "actions": u, "dones": ends}, truth
            arrays = {"states": x[:-1], "actions": u[:-1], "next_states": x[1:], "dones": ends[:-1]}
            yield f"{mode}, by transition", size, arrays, truth
        x, ends = states[0], np.arange(20) % steps == steps - 1
        arrays = {"states": x[:-1], "actions": actions[0], "next_states": x[1:], "dones": ends}
        yield "flags with no reset", f"every {steps}", arrays, (x[None, :-1], x[None, 1:])


def outcome(file, arrays, truth):
    """A reading is wrong if it holds a transition that never happened."""
    np.savez(file, **arrays)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            runs = read_trajectories(file)
        except TrajectoryFileError:
            return "refused"
    true = {row.tobytes() for row in np.vstack(np.concatenate(truth, axis=2))}
    right = all(row.tobytes() in true for row in np.hstack([runs.states, runs.next_states]))
    return ("right" if right else "wrong") + (", with a warning" if warned else "")


def survey(names, seed):
    """Yield each log's layout, a description and the outcome, under random and constant actions."""
    with tempfile.TemporaryDirectory() as folder:
        for name, policy in itertools.product(names, ("random", "constant")):
            with gym.make(name) as env, warnings.catch_warnings(action="ignore"):
                env.action_space.seed(seed)
                held = env.action_space.sample() if policy == "constant" else None
                episodes = [record(env, 8 * seed + run, 20, held) for run in range(8)]
            states, actions = map(np.array, zip(*episodes, strict=True))
            for layout, size, *log in (*axis_logs(states, actions), *reset_logs(states, actions)):
                yield layout, f"{name}, {policy}, {size}", outcome(Path(folder, "log.npz"), *log)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--list", action="store_true", help="name each log that is misread")
    options = parser.parse_args()
    counts = {}
    for layout, log, result in survey(ENVIRONMENTS, options.seed):
        counts.setdefault(layout, Counter())[result] += 1
        lost = result == "refused" and layout in ("episode first", "same-step, by step")
        if options.list and (lost or result.startswith("wrong")):
            print(f"{layout}: {log}: {result}")
    print("| layout |", " | ".join(OUTCOMES), "|\n" + "|---" * 6 + "|")
    for layout, counted in counts.items():
        print(f"| {layout} |", " | ".join(str(counted[name]) for name in OUTCOMES), "|")
