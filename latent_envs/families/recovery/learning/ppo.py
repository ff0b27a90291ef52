"""Stable-Baselines3's PPO, on steps that were gathered elsewhere, where workers can share them."""

import math
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box, MultiDiscrete
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.type_aliases import RolloutBufferSamples
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from latent_envs.arrays import Array
from latent_envs.families.recovery.network import ReluNetwork
from latent_envs.spaces import ActionCoding

_WIDTHS, _BATCHES, _EPOCHS, _CLIP = {"pi": [64, 64], "vf": [96, 96]}, 13, 5, 0.25
# Discrete actions have no noise but their own, which this bonus keeps up.
_ENTROPY = 0.02


class _Spaces(gymnasium.Env[Array, Array]):
    """Tells PPO the sizes."""

    def __init__(self, inputs: int, coding: ActionCoding) -> None:
        self.observation_space = Box(-np.inf, np.inf, (inputs,), np.float32)
        self.action_space = (
            MultiDiscrete(coding.counts) if coding.discrete else Box(-1, 1, (len(coding.low),))
        )


class _Batches:
    """Stands in for PPO's rollout buffer."""

    def __init__(self, samples: RolloutBufferSamples) -> None:
        self._samples = samples
        self.values, self.returns = samples.old_values.numpy(), samples.returns.numpy()

    def get(self, batch_size: int) -> Iterator[RolloutBufferSamples]:
        count = len(self.values)
        for rows in torch.randperm(count).tensor_split(min(_BATCHES, count)):
            yield RolloutBufferSamples(*(column[rows] for column in self._samples))


class Learner:
    """A policy and its critic. They go on from ``weights``, which an earlier one ended with."""

    def __init__(self, inputs: int, coding: ActionCoding, weights: Array | None) -> None:
        self._discrete = coding.discrete
        self._agent: Any = PPO(
            "MlpPolicy",
            _Spaces(inputs, coding),
            n_steps=2,
            batch_size=2,
            clip_range=_CLIP,
            ent_coef=_ENTROPY * coding.discrete,
            max_grad_norm=5.0,
            policy_kwargs={
                "net_arch": _WIDTHS,
                "activation_fn": torch.nn.ReLU,
                "optimizer_kwargs": {"fused": True, "eps": 1e-5},
            },
            device="cpu",
        )
        self._agent.set_logger(Logger(None, []))
        if weights is not None:
            vector_to_parameters(torch.tensor(weights), self._agent.policy.parameters())

    @property
    def weights(self) -> Array:
        return parameters_to_vector(self._agent.policy.parameters()).detach().numpy()

    @torch.no_grad()
    def values(self, inputs: Array) -> Array:
        return np.asarray(self._agent.policy.predict_values(torch.from_numpy(inputs))[:, 0])

    def learn(
        self,
        inputs: Array,
        outputs: Array,
        returns: Array,
        *,
        noise: float,
        rate: float,
        haste: float,
    ) -> None:
        """``outputs`` were drawn from this policy with ``noise``. NaN stands for any draw.

        ``haste`` scales the number of passes.
        """
        agent, policy = self._agent, self._agent.policy
        seen, drawn, earned = (torch.as_tensor(rows).float() for rows in (inputs, outputs, returns))
        with torch.no_grad():
            if not self._discrete:
                policy.log_std.requires_grad_(False).fill_(math.log(noise))
                drawn = torch.where(drawn.isnan(), policy.get_distribution(seen).sample(), drawn)
            values, chances, _ = policy.evaluate_actions(seen, drawn)
        agent.rollout_buffer = _Batches(
            RolloutBufferSamples(seen, drawn, values[:, 0], chances, earned - values[:, 0], earned)
        )
        agent.lr_schedule, agent.n_epochs = lambda _: rate, round(_EPOCHS * haste)
        agent.train()

    def export(self) -> tuple[ReluNetwork, ReluNetwork]:
        """The policy and its critic."""
        policy = self._agent.policy
        hidden = policy.mlp_extractor
        return (
            ReluNetwork.from_torch([*hidden.policy_net[::2], policy.action_net]),
            ReluNetwork.from_torch([*hidden.value_net[::2], policy.value_net]),
        )
