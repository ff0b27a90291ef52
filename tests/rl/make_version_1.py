"""How agent-version-1.zip was made. A later format gets a fixture of its own."""

from pathlib import Path

import gymnasium
import numpy as np
import torch
from stable_baselines3 import PPO

from latent_envs import load_model
from latent_envs.agents.interface import Interface
from latent_envs.agents.sb3 import Normalisation, SB3Agent

if __name__ == "__main__":
    interface = Interface("latent", "task", load_model("two-car"))
    env = interface.wrap(gymnasium.make("LatentTwoCar-v0"))
    algorithm = PPO("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": []})
    with torch.no_grad():
        algorithm.policy.action_net.weight[:] = torch.eye(7)[3:5]
    agent = SB3Agent(algorithm, interface, Normalisation(np.ones(7), np.full(7, 4.0), 10.0))
    agent.save(Path(__file__).with_name("agent-version-1.zip"))
