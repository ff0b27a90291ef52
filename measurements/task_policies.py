"""Train the task policies of the any-environment table, with no filter, and keep them as arrays.

    python measurements/task_policies.py Hopper-v5 HalfCheetah-v5

They are kept in measurements/policies, since training gives others on another machine. Delete a
file to train its policy again.
"""

import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np

from latent_envs.agents import ProportionalAgent
from latent_envs.suite.dubins.agents import seek_origin
from latent_envs.suite.navigation.agents import seek_goal

# Algorithm and environment steps: the least that gives a competent policy on one core.
RECIPES = {
    "CartPole-v1": ("ppo", 80_000),
    "InvertedDoublePendulum-v5": ("ppo", 200_000),
    "Hopper-v5": ("sac", 200_000),
    "Walker2d-v5": ("sac", 200_000),
    "HalfCheetah-v5": ("sac", 200_000),
}
# A robot that cannot fall needs no long look ahead.
HORIZONS = {"HalfCheetah-v5": {"gamma": 0.97}}
FUSED = {"optimizer_kwargs": {"fused": True}}


class ArrayPolicy:
    """A trained network's deterministic action. It costs a tenth of SB3's ``predict``."""

    def __init__(self, path):
        with np.load(path) as file:
            self.arrays = arrays = dict(file)
        self.layers = [(arrays[f"w{i}"], arrays[f"b{i}"]) for i in range(3)]
        self.kind = str(arrays["kind"])

    def __call__(self, observation):
        x = ((observation - self.arrays["mean"]) / self.arrays["scale"]).clip(-10, 10)
        x = x.astype(np.float32)
        for weight, bias in self.layers[:-1]:
            x = weight @ x + bias
            x = np.maximum(x, 0) if self.kind == "sac" else np.tanh(x)
        x = self.layers[-1][0] @ x + self.layers[-1][1]
        if self.kind == "discrete":
            return int(x.argmax())
        return np.tanh(x) if self.kind == "sac" else x.clip(-1, 1)


def swim(observation):
    """Each joint follows the other, which sends a wave along the body."""
    return np.clip([-4.0 * observation[2], 4.0 * observation[1]], -1.0, 1.0)


def task_policy(env_id):
    """A competent policy that knows nothing of safety."""
    if env_id == "LatentTwoCar-v0":
        return ProportionalAgent(gym.make(env_id))
    written = {"Swimmer-v5": swim, "LatentNavigation-v0": seek_goal, "LatentDubins-v0": seek_origin}
    return written.get(env_id) or trained_policy(env_id)


def trained_policy(env_id):
    """The policy that is kept, trained first if it is not there."""
    path = Path(__file__).with_name("policies") / f"{env_id}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, **_train(env_id, *RECIPES[env_id]))
    return ArrayPolicy(path)


def make_sac(envs, **options):
    """Small networks and a high rate, which learn in minutes on one core."""
    from stable_baselines3 import SAC

    return SAC(
        "MlpPolicy",
        envs,
        learning_rate=1.5e-3,
        tau=0.02,
        learning_starts=10_000,
        ent_coef="auto_0.1",
        policy_kwargs={"net_arch": [128, 128], **FUSED},
        seed=0,
        **options,
    )


def _train(env_id, kind, steps):
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    torch.distributions.Distribution.set_default_validate_args(False)
    if kind == "sac":
        horizon = HORIZONS.get(env_id, {"gamma": 0.99, "n_steps": 5})
        agent = make_sac(make_vec_env(env_id, 10, seed=0), **horizon).learn(steps)
        layers, mean, scale = [*agent.actor.latent_pi[::2], agent.actor.mu], 0.0, 1.0
    else:
        env = VecNormalize(make_vec_env(env_id, 16, seed=0))
        agent = PPO(
            "MlpPolicy",
            env,
            learning_rate=lambda left: 1e-3 * left,
            n_steps=256,
            batch_size=512,
            policy_kwargs={"log_std_init": -0.7, **FUSED},
            seed=0,
        ).learn(steps)
        layers = [*agent.policy.mlp_extractor.policy_net[::2], agent.policy.action_net]
        mean, scale = env.obs_rms.mean, np.sqrt(env.obs_rms.var + 1e-8)
        kind = kind if env.action_space.shape else "discrete"
    print(env_id, "training return", np.mean([item["r"] for item in agent.ep_info_buffer][-20:]))
    arrays = {"kind": kind, "mean": mean, "scale": scale}
    for index, layer in enumerate(layers):
        arrays[f"w{index}"] = layer.weight.detach().numpy()
        arrays[f"b{index}"] = layer.bias.detach().numpy()
    return arrays


if __name__ == "__main__":
    for name in sys.argv[1:]:
        trained_policy(name)
        print(f"{time.process_time():.0f} s of CPU so far", flush=True)
