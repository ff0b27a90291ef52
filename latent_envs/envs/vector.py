"""Stored Gymnasium specs name this module."""

from latent_envs.suite.cartpole.env import LatentCartpoleVectorEnv
from latent_envs.suite.two_car.env import LatentTwoCarVectorEnv

__all__ = ["LatentCartpoleVectorEnv", "LatentTwoCarVectorEnv"]
