"""True dynamics. Each system's equations stand here once."""

from latent_envs.systems.base import RegulatedSystem, System
from latent_envs.systems.cartpole import Cartpole
from latent_envs.systems.two_car import TwoCar

__all__ = ["Cartpole", "RegulatedSystem", "System", "TwoCar"]
