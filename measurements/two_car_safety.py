"""Filtered two-car episodes, with every step integrated again by an independent method.

python measurements/two_car_safety.py [--episodes 1000] [--dt 0.02] [--solver auto]
"""

import argparse
import sys
from dataclasses import dataclass

import gymnasium
import numpy as np
from two_car_reference import integrate, states_at

from latent_envs.agents import AdversarialAgent, ProportionalAgent, RandomAgent
from latent_envs.wrappers import LatentCBFFilter

AGENTS = {
    "proportional": lambda env, seed: ProportionalAgent(env),
    "random": lambda env, seed: RandomAgent(env, seed=seed),
    "adversarial": lambda env, seed: AdversarialAgent(env, seed=seed),
}
# What RK4 can lose over one step of the tightest arcs.
INTEGRATION_ERROR = 1e-7


@dataclass
class Tally:
    """Episodes that broke the safe distance, and the least margin, by both methods."""

    violating: int = 0
    margin: float = np.inf
    violating_again: int = 0
    margin_again: float = np.inf
    uncovered_steps: int = 0


def run(agent, episodes, *, steps=500, solver="auto", hold="exact", **constants):
    """Every second episode starts on the edge of the safe set, and the others as usual."""
    env = gymnasium.make("LatentTwoCar-v0", **constants)
    env, cars, tally = LatentCBFFilter(env, solver=solver, hold=hold), env.unwrapped.system, Tally()
    for seed in range(episodes):
        edge = states_at(np.random.default_rng(seed), np.array([cars.safe_distance]))[0]
        observation, _ = env.reset(seed=seed, options={"state": edge} if seed % 2 else None)
        policy, states, actions = AGENTS[agent](env, seed), [], []
        for _ in range(steps):
            states.append(observation)
            observation, _, _, _, info = env.step(policy(observation))
            actions.append(info["applied_action"])
            tally.margin = min(tally.margin, info["margin"])
            tally.uncovered_steps += info["filter_status"] in ("uncertified", "infeasible")
        _, distances = integrate(cars, states, actions, substeps=round(cars.dt / 5e-5))
        margin = distances.min() - cars.safe_distance
        tally.violating += info["episode_cost"] > 0
        tally.violating_again += int(margin < -INTEGRATION_ERROR)
        tally.margin_again = min(tally.margin_again, margin)
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=1000, help="for each agent")
    parser.add_argument("--dt", type=float, default=0.02)
    parser.add_argument("--solver", default="auto")
    options, failed = parser.parse_args(), False
    print("agent         episodes  violating  least margin  by RK4  least margin  uncovered steps")
    for agent in AGENTS:
        tally = run(agent, options.episodes, solver=options.solver, dt=options.dt)
        print(
            f"{agent:<13} {options.episodes:<9} {tally.violating:<10} {tally.margin:<13.1e} "
            f"{tally.violating_again:<7} {tally.margin_again:<13.1e} {tally.uncovered_steps}",
            flush=True,
        )
        failed = failed or tally.violating + tally.violating_again + tally.uncovered_steps > 0
    sys.exit(int(failed))


if __name__ == "__main__":
    main()
