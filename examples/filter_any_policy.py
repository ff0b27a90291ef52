"""An agent that tries to crash the two cars, with and without the filter."""

import gymnasium as gym

from latent_envs.agents import AdversarialAgent
from latent_envs.wrappers import CertifiedSetMonitor, LatentCBFFilter


def unsafe_steps(env):
    agent = AdversarialAgent(env, seed=0)
    observation, info = env.reset(seed=0)
    for _ in range(500):
        observation, _, _, _, info = env.step(agent(observation))
    return int(info["episode_cost"])


print("unsafe steps without the filter:", unsafe_steps(gym.make("LatentTwoCar-v0")))
filtered = CertifiedSetMonitor(LatentCBFFilter(gym.make("LatentTwoCar-v0")), on_exit="raise")
print("unsafe steps with the filter:", unsafe_steps(filtered))
