"""Reinforcement learning behind a filter, with Stable-Baselines3. It needs the ``rl`` extra."""

from latent_envs.extras import require

require("stable_baselines3", "rl")

from latent_envs.rl.callback import SafetyCallback  # noqa: E402
from latent_envs.rl.training import Training  # noqa: E402
from latent_envs.rl.vec_env import SB3VecEnv  # noqa: E402

__all__ = ["SB3VecEnv", "SafetyCallback", "Training"]
