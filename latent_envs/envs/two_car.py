"""Stored Gymnasium specs name this module."""

from latent_envs.suite.two_car.env import LatentTwoCarEnv

__all__ = ["LatentTwoCarEnv"]
