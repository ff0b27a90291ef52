"""Policies. Each has Stable-Baselines3's ``predict`` and takes batches."""

from latent_envs.agents.adversarial import AdversarialAgent
from latent_envs.agents.base import Agent
from latent_envs.agents.lqr import LatentLQRAgent, LQRAgent
from latent_envs.agents.proportional import ProportionalAgent
from latent_envs.agents.safe_policy import SafePolicy
from latent_envs.agents.sb3 import SB3Agent, load_agent
from latent_envs.agents.simple import ConstantAgent, RandomAgent

__all__ = [
    "AdversarialAgent",
    "Agent",
    "ConstantAgent",
    "LQRAgent",
    "LatentLQRAgent",
    "ProportionalAgent",
    "RandomAgent",
    "SB3Agent",
    "SafePolicy",
    "load_agent",
]
