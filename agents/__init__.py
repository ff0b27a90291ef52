"""Policies. Each ``Agent`` has Stable-Baselines3's ``predict`` and takes batches."""

from typing import TYPE_CHECKING

from latent_envs.lazy import lazy_names

if TYPE_CHECKING:
    from latent_envs.agents.adversarial import AdversarialAgent
    from latent_envs.agents.base import Agent
    from latent_envs.agents.lqr import LatentLQRAgent, LQRAgent
    from latent_envs.agents.ppo_attacker import PPOAttacker
    from latent_envs.agents.safe_policy import SafePolicy
    from latent_envs.agents.sb3 import SB3Agent, load_agent
    from latent_envs.agents.simple import ConstantAgent, RandomAgent
    from latent_envs.suite.two_car.agent import ProportionalAgent
else:
    __getattr__, __dir__ = lazy_names(__name__)

__all__ = [
    "AdversarialAgent",
    "Agent",
    "ConstantAgent",
    "LQRAgent",
    "LatentLQRAgent",
    "PPOAttacker",
    "ProportionalAgent",
    "RandomAgent",
    "SB3Agent",
    "SafePolicy",
    "load_agent",
]
