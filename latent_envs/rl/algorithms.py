"""Each algorithm's settings, chosen for small networks on one CPU core."""

from dataclasses import dataclass
from typing import Any

from stable_baselines3 import PPO, SAC

# At 50 steps a second, this looks about a second ahead.
DISCOUNT = 0.98


@dataclass(frozen=True)
class Algorithm:
    """An SB3 class, its arguments, and the default amount of experience."""

    build: Any
    steps: int
    n_envs: int
    settings: dict[str, Any]


def falling_rate(remaining: float) -> float:
    """PPO's learning rate. Saved agents refer to it by this module and name."""
    # The last rollout can overshoot, which makes ``remaining`` negative.
    return 2e-3 * max(remaining, 0.05)


ALGORITHMS = {
    "ppo": Algorithm(
        PPO,
        steps=300_000,
        n_envs=16,
        settings={
            "n_steps": 256,
            "batch_size": 512,
            "learning_rate": falling_rate,
            "gae_lambda": 0.9,
            "policy_kwargs": {
                "log_std_init": -0.5,
                "optimizer_kwargs": {"eps": 1e-5, "foreach": True},
            },
        },
    ),
    "sac": Algorithm(
        SAC,
        steps=60_000,
        n_envs=4,
        settings={
            "learning_rate": 1e-3,
            "learning_starts": 1000,
            "tau": 0.02,
            "policy_kwargs": {"net_arch": [64, 64]},
        },
    ),
}
