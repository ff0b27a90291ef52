"""PPO with and without the CBF filter: returns, violations during training, and their curves.

    python measurements/rl_curves.py --runs FOLDER [--task NAME] [--figure FILE]

Each run is that of ``latent-envs rl --env ID --filter NAME --seed S``. Finished runs are kept in
FOLDER and not repeated. Agents are scored on 100 new episodes, without exploration noise.
"""

import argparse
import json
import time
from pathlib import Path

import gymnasium
import numpy as np
import torch

from latent_envs import agents
from latent_envs.agents.interface import protect
from latent_envs.files import write_atomically
from latent_envs.rl import Training

# Name: the environment, its arguments, and the hand-designed agent to compare with.
TASKS = {
    "two cars": ("LatentTwoCar-v0", {}, agents.ProportionalAgent),
    "balance": ("LatentCartpole-v0", {}, agents.LQRAgent),
    "goal past the edge": ("LatentCartpole-v0", {"goal": 2.6}, agents.LQRAgent),
}
FILTERS = {"cbf": "tab:blue", "none": "tab:red"}
SEEDS = (0, 1, 2)
EPISODES = 100


def score(task, filter_name, make_agent):
    """The mean return, violating episodes and intervention rate of each row's first episode."""
    env_id, arguments, _ = TASKS[task]
    envs = protect(gymnasium.make_vec(env_id, EPISODES, **arguments), filter_name)
    agent = make_agent(envs)
    envs = agent.wrap(envs) if hasattr(agent, "wrap") else envs
    observations, _ = envs.reset(seed=1000)
    running, (returns, costs, changed, steps) = np.ones(EPISODES, bool), np.zeros((4, EPISODES))
    while running.any():
        observations, rewards, terminated, truncated, info = envs.step(agent(observations))
        returns += running * rewards
        costs += running * info["cost"]
        changed += running * info.get("intervened", False)
        steps += running
        running &= ~(terminated | truncated)
    rate = changed.sum() / steps.sum()
    return {"return": returns.mean(), "violating": int((costs > 0).sum()), "intervened": rate}


def run(folder, task, filter_name, seed):
    path = folder / f"{task.replace(' ', '-')}-{filter_name}-{seed}.json"
    if not path.exists():
        env_id, arguments, _ = TASKS[task]
        training = Training(env_id, "ppo", filter=filter_name, seed=seed, env_kwargs=arguments)
        started = time.process_time()
        agent = training.run()
        result = {
            "seconds": time.process_time() - started,
            "totals": training.safety.totals,
            "episodes": training.safety.episodes,
            "scores": {name: score(task, name, lambda envs: agent) for name in FILTERS},
        }
        write_atomically(path, json.dumps(result))
    return json.loads(path.read_text())


def references(task):
    return {
        "designed": score(task, "cbf", TASKS[task][2]),
        "random": score(task, "cbf", lambda envs: agents.RandomAgent(envs, 0)),
        "random, unfiltered": score(task, "none", lambda envs: agents.RandomAgent(envs, 0)),
        "zero": score(
            task, "cbf", lambda envs: agents.ConstantAgent(envs, 0 * envs.single_action_space.low)
        ),
    }


def report(task, runs, known):
    print(f"\n{task}: " + ", ".join(f"{name} {row['return']:.1f}" for name, row in known.items()))
    low, high = known["random"]["return"], known["designed"]["return"]
    for (filter_name, seed), result in runs.items():
        totals, scores = result["totals"], result["scores"]
        own = scores[filter_name]
        print(
            f"  {filter_name:4} seed {seed}: in training {totals['cost']:.0f} unsafe steps in "
            f"{totals['violating_episodes']:.0f} episodes, {totals.get('uncertified', '-')} "
            f"uncertified, {result['seconds']:.0f} s; then return {own['return']:.1f} "
            f"({(own['return'] - low) / (high - low):.1%} of the way), interventions "
            f"{own['intervened']:.1%}, violating episodes {scores['cbf']['violating']} filtered "
            f"and {scores['none']['violating']} unfiltered",
            flush=True,
        )


def draw(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.8 * len(results), 5.4), layout="constrained")
    grid = figure.subplots(2, len(results), sharex=True, squeeze=False)
    for (top, bottom), (task, (runs, known)) in zip(grid.T, results.items(), strict=True):
        for (filter_name, seed), result in runs.items():
            steps, returns, costs = np.array(
                [[row[key] for row in result["episodes"]] for key in ("step", "return", "cost")]
            )
            groups = np.unique(steps // 8001, return_inverse=True)[1]
            means = [np.bincount(groups, row) / np.bincount(groups) for row in (steps, returns)]
            label = {"cbf": "PPO, CBF filter", "none": "PPO, no filter"}[filter_name]
            style = {"color": FILTERS[filter_name], "linewidth": 1.3}
            top.plot(means[0] / 1e3, means[1], label=label if seed == SEEDS[0] else None, **style)
            bottom.plot(steps / 1e3, np.cumsum(costs) / 1e3, **style)
        for name, label, dashes in (
            ("designed", "LQR or proportional, filtered", "--"),
            ("random", "random, filtered", ":"),
        ):
            top.axhline(known[name]["return"], color="0.3", linestyle=dashes, label=label)
        top.set(title=task, ylabel="return of training episodes")
        top.set_ylim(bottom=0)
        bottom.set(xlabel="steps (thousands)", ylabel="unsafe steps so far (thousands)")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=Path, required=True)
    parser.add_argument("--task", action="append", choices=TASKS)
    parser.add_argument("--figure", type=Path)
    options = parser.parse_args()
    options.runs.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    results = {}
    for task in options.task or TASKS:
        runs = {
            (name, seed): run(options.runs, task, name, seed) for name in FILTERS for seed in SEEDS
        }
        results[task] = runs, references(task)
        report(task, *results[task])
    if options.figure:
        draw(results, options.figure)


if __name__ == "__main__":
    main()
