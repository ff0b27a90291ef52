"""How cartpole-3d behaves on the true system: settling, freedom of movement and the monitor."""

import gymnasium
import numpy as np

import latent_envs
from latent_envs.agents import LatentLQRAgent, LQRAgent
from latent_envs.systems import Cartpole
from latent_envs.wrappers import CertifiedSetMonitor, LatentCBFFilter

ENV, EPISODES = "LatentCartpole-v0", 200


def settling() -> None:
    agent, system = LatentLQRAgent(gymnasium.make(ENV)), Cartpole()
    states = np.vstack([system.start_corners, system.sample_starts(np.random.default_rng(0), 1000)])
    last_outside = 0
    for step in range(1, 501):
        states = system.step(states, agent(states).astype(float))
        last_outside = step if np.abs(states).max() > 0.01 else last_outside
    print(
        f"latent LQR: within 0.01 from step {last_outside + 1}; {np.abs(states).max():.1e} at 500"
    )


def freedom(goal: float) -> None:
    env = LatentCBFFilter(gymnasium.make(ENV, goal=goal))
    agent, changed, cost, ends = LQRAgent(env), 0, 0.0, []
    for seed in range(EPISODES):
        state, info = env.reset(seed=seed)
        for _ in range(500):
            state, _, _, _, info = env.step(agent(state))
        changed, cost = changed + info["episode_interventions"], cost + info["episode_cost"]
        ends.append(state[0])
    alone = 1 - changed / (500 * EPISODES)
    print(
        f"LQR to {goal} m: left alone {alone:.2%}, ends at {min(ends):.3f} m or more, cost {cost}"
    )


def monitor() -> None:
    bound = latent_envs.load_model().certificate.disturbance_bound or 0.0
    for push in (bound, 1.02 * bound, 10 * bound):
        env = gymnasium.make(ENV, disturbance=lambda state, rng, push=push: push)
        env = CertifiedSetMonitor(LatentCBFFilter(env))
        agent, (state, info) = LQRAgent(env), env.reset(seed=0)
        for _ in range(500):
            state, _, _, _, info = env.step(agent(state))
        print(
            f"a push of {push:.3f} N: the monitor flags {info['episode_uncertified']} of 500 steps"
        )


if __name__ == "__main__":
    settling()
    for position in (0.0, 0.5, 3.0):
        freedom(position)
    monitor()
