"""Training the backup policy with SAC: avoid violations, and come to rest.

SAC learns from the drivers' steps as well as from the backup's own, so no step is wasted.
"""

from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box
from scipy.ndimage import maximum_filter1d
from stable_baselines3 import SAC
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from latent_envs.arrays import Array
from latent_envs.families.recovery import kernels
from latent_envs.families.recovery.learning.collect import FAILURE_COST
from latent_envs.families.recovery.learning.experience import Steps
from latent_envs.families.recovery.learning.survey import Scales
from latent_envs.families.recovery.network import ReluNetwork
from latent_envs.spaces import ActionCoding

_DISCOUNT, _RETURN_STEPS, _BATCH, _ENTROPY = 0.985, 5, 256, 0.003
# Straying is being far from home, and moving. Without the second, a gait is as good as a crouch.
# Each costs half its most at this many times its usual size.
_HALF_WAY, _CALM_SHARE = 0.7, 0.6
# Once there is a barrier, a step also costs by how far that is below its usual value. This leads
# away from the edge where failures are too rare to, and looks ahead, so that SAC need not.
_DANGER, _SHORT_DISCOUNT, _USUAL_BARRIER = 0.7, 0.975, (3.0, 12.0)
# Steps this close before a violation are drawn more often.
_LEAD_UP = 30


class _Spaces(gymnasium.Env[Array, Array]):
    """Tells SAC the sizes. The steps are gathered elsewhere, where workers can share them."""

    def __init__(self, state_size: int, action_size: int) -> None:
        self.observation_space = Box(-np.inf, np.inf, (state_size,), np.float32)
        self.action_space = Box(-1.0, 1.0, (action_size,), np.float32)


class _Batches:
    """Stands in for SAC's replay buffer."""

    def __init__(self, batches: Iterator[tuple[torch.Tensor, ...]]) -> None:
        self._batches = batches

    def sample(self, batch_size: int, env: None = None) -> ReplayBufferSamples:
        return ReplayBufferSamples(*next(self._batches))


class BackupFit:
    """Goes on from ``weights``, which are those that an earlier fit ended with."""

    def __init__(self, scales: Scales, coding: ActionCoding, weights: Array | None) -> None:
        self._scales, self._coding = scales, coding
        self._agent: Any = SAC(
            "MlpPolicy",
            _Spaces(len(scales.motion), coding.feature_size),
            buffer_size=1,
            gamma=_DISCOUNT,
            tau=0.04,
            ent_coef=_ENTROPY / coding.feature_size**0.5,
            policy_kwargs={
                "net_arch": {"pi": [64, 64], "qf": [96, 96]},
                "n_critics": 1,
                "optimizer_kwargs": {"fused": True},
            },
            device="cpu",
        )
        self._agent.set_logger(Logger(None, []))
        if weights is not None:
            vector_to_parameters(torch.tensor(weights), self._agent.policy.parameters())

    @property
    def weights(self) -> Array:
        return parameters_to_vector(self._agent.policy.parameters()).detach().numpy()

    def run(
        self,
        steps: Steps,
        barrier: Array | None,
        straying: float,
        updates: int,
        rate: float,
        rng: np.random.Generator,
        scarce: bool = False,
    ) -> None:
        """``barrier`` has the value after each step, once there is one.

        If steps are ``scarce``, it looks less far ahead, which is easier to learn.

        Staying far from home for ever costs the share ``straying`` of a failure. All costs add up
        to less than a failure, so that failing early never pays.
        """
        discount = _DISCOUNT if barrier is None and not scarce else _SHORT_DISCOUNT
        columns = self._returns(steps, barrier, straying, discount, updates * _BATCH, rng)
        parts = (torch.split(torch.as_tensor(column).float(), _BATCH) for column in columns)
        self._agent.replay_buffer = _Batches(zip(*parts, strict=True))
        self._agent.lr_schedule = lambda _: rate
        self._agent.train(updates, _BATCH)

    def _returns(
        self,
        steps: Steps,
        barrier: Array | None,
        straying: float,
        discount: float,
        count: int,
        rng: np.random.Generator,
    ) -> tuple[Array, ...]:
        """The fields of SAC's samples. A return runs on for as long as the backup acted."""
        (scaling, _, home, calm), coding = self._scales, self._coding
        near = maximum_filter1d(steps.violated, _LEAD_UP, origin=1 - _LEAD_UP // 2)
        chances = 1.0 + near * min(0.5 / max(near.mean(), 1e-3), 10.0)
        if barrier is not None:
            usual = np.clip(np.quantile(barrier, 0.6), *_USUAL_BARRIER)
            dangers = np.clip(1.0 - barrier / usual, 0.0, 1.0)
            chances = 0.3 + 4.0 * dangers * (1.0 - dangers) + near
        rows = rng.choice(steps.size, count, p=chances / chances.sum())
        actions = kernels.action_feature_rows(
            coding.bounds, coding.discrete, steps.actions[rows], coding.feature_size
        )
        ends, going, linked = rows.copy(), np.ones(count, bool), steps.linked
        costs, discounts = np.zeros(count), np.ones(count)
        for index in range(_RETURN_STEPS):
            ends += going & (index > 0)
            failed = steps.violated[ends]
            away = np.abs(steps.following[ends] - home[0]) @ home[1]
            moved = np.abs(steps.following[ends] - steps.states[ends]) @ calm
            cost = straying * (
                (1.0 - _CALM_SHARE) * away / (away + _HALF_WAY)
                + _CALM_SHARE * moved / (moved + _HALF_WAY)
            )
            if barrier is not None:
                cost += _DANGER * dangers[ends]
            costs += going * discounts * np.where(failed, 1.0, (1.0 - discount) * cost)
            discounts *= np.where(going, discount, 1.0)
            going &= linked[ends] & ~failed
        return (
            kernels.state_feature_rows(scaling, steps.states[rows]),
            _scores_for(actions, coding.counts, rng) if coding.discrete else actions,
            kernels.state_feature_rows(scaling, steps.following[ends]),
            failed[:, None],
            -FAILURE_COST * costs[:, None],
            discounts[:, None],
        )

    def export(self) -> tuple[ReluNetwork, ReluNetwork]:
        """The policy and its critic."""
        actor = self._agent.actor
        return (
            ReluNetwork.from_torch([*actor.latent_pi[::2], actor.mu]),
            ReluNetwork.from_torch(self._agent.critic.q_networks[0][::2]),
        )


def _scores_for(one_hot: Array, counts: Array, rng: np.random.Generator) -> Array:
    """SAC gives a score to each discrete value, and the highest is taken. Draw scores that fit."""
    scores = np.tanh(rng.normal(0.0, 1.5, one_hot.shape)).astype(np.float32)
    rows, edges = np.arange(len(scores)), np.cumsum(counts)[:-1]
    for part, chosen in zip(np.hsplit(scores, edges), np.hsplit(one_hot, edges), strict=True):
        best, wanted = part.argmax(axis=1), chosen.argmax(axis=1)
        part[rows, best], part[rows, wanted] = part[rows, wanted], part[rows, best]
    return scores
