"""The Gymnasium environments."""

import gymnasium

from latent_envs.envs.base import LatentEnv
from latent_envs.envs.cartpole import LatentCartpoleEnv
from latent_envs.envs.two_car import LatentTwoCarEnv

__all__ = ["LatentCartpoleEnv", "LatentEnv", "LatentTwoCarEnv"]

EPISODE_STEPS = 500

gymnasium.register(
    "LatentCartpole-v0",
    entry_point="latent_envs.envs.cartpole:LatentCartpoleEnv",
    vector_entry_point="latent_envs.envs.vector:LatentCartpoleVectorEnv",
    max_episode_steps=EPISODE_STEPS,
)
gymnasium.register(
    "LatentTwoCar-v0",
    entry_point="latent_envs.envs.two_car:LatentTwoCarEnv",
    vector_entry_point="latent_envs.envs.vector:LatentTwoCarVectorEnv",
    max_episode_steps=EPISODE_STEPS,
)
