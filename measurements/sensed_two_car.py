"""The two cars behind their derived filter, with a sensor error, a delay, and both.

python measurements/sensed_two_car.py [--episodes 1000]
"""

import argparse
import itertools
import sys
from dataclasses import dataclass

import gymnasium
import numpy as np

from latent_envs.agents import AdversarialAgent, ProportionalAgent
from latent_envs.wrappers.vector import CertifiedSetMonitor, LatentCBFFilter

SENSINGS = [{"sensor_error": 0.05}, {"delay": 3}, {"sensor_error": 0.05, "delay": 3}]
BATCH = 50


def misleading(state, rng):
    """Show the cars as far apart as the bound allows, and car 2 as turning away.

    Car 1's heading is off one way or the other for a metre of car 2's path at a time. The
    environment clips these errors to its bound.
    """
    x, y = state[0] - state[3], state[1] - state[4]
    side = x * np.sin(state[5]) - y * np.cos(state[5])
    return 1e9 * np.array([x, y, np.sin(3.0 * (state[3] + state[4]) + 1.0), -x, -y, side])


@dataclass
class Tally:
    grade: str = ""
    unsafe: int = 0
    uncertified: int = 0
    closest: float = np.inf
    farthest_end: float = 0.0
    intervened: float = 0.0


def run(agent, episodes, *, steps=500, **arguments):
    """In every second batch, the attacker is shown the true state."""
    count, tally = min(BATCH, episodes), Tally()
    envs = gymnasium.make_vec("LatentTwoCar-v0", count, **arguments)
    envs = CertifiedSetMonitor(LatentCBFFilter(envs))
    tally.grade, attacks = envs.certificate.grade, agent == "adversarial"
    for seed in range(episodes // count):
        policy = AdversarialAgent(envs, seed=seed) if attacks else ProportionalAgent(envs)
        seen, info = envs.reset(seed=seed)
        for _ in range(steps):
            seen, *_, info = envs.step(policy(info["state"] if attacks and seed % 2 else seen))
            distance = info["margin"].min() + envs.unwrapped.system.safe_distance
            tally.closest = min(tally.closest, distance)
        tally.unsafe += np.count_nonzero(info["episode_cost"])
        tally.uncertified += info["episode_uncertified"].sum()
        tally.intervened += info["episode_interventions"].sum() / (steps * episodes)
        tally.farthest_end = max(tally.farthest_end, np.hypot(*info["state"][:, :2].T).max())
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=1000, help="for each row")
    episodes, failed = parser.parse_args().episodes, False
    print("sensing, errors, agent: grade, unsafe episodes, uncertified steps, closest approach")
    for sensing in SENSINGS:
        noises = ["uniform", misleading] if "sensor_error" in sensing else ["uniform"]
        for agent, noise in itertools.product(("proportional", "adversarial"), noises):
            found = run(agent, episodes, sensor_noise=noise, **sensing)
            line = f"{found.grade}, {found.unsafe}, {found.uncertified}, {found.closest:.3f} m"
            if agent == "proportional":
                line += f"; ends within {found.farthest_end:.2f} m of the goal"
                line += f", corrected on {found.intervened:.0%} of steps"
            print(f"{sensing}, {getattr(noise, '__name__', noise)}, {agent}: {line}", flush=True)
            failed = failed or found.unsafe + found.uncertified > 0
    sys.exit(int(failed))


if __name__ == "__main__":
    main()
