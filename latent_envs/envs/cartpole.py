"""Stored Gymnasium specs name this module."""

from latent_envs.suite.cartpole.env import LatentCartpoleEnv

__all__ = ["LatentCartpoleEnv"]
