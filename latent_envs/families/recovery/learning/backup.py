"""Training the backup policy with PPO: avoid violations, and come to rest.

PPO learns from the backup's own noisy runs, so it finds a rest that stands up to noise. A method
that follows its critic's slopes, such as SAC, learns the critic's errors too: it chatters, or it
keeps a robot running in place of stopping it.
"""

import numpy as np

from latent_envs.arrays import Array
from latent_envs.families.recovery import kernels
from latent_envs.families.recovery.learning.experience import Steps, discounted_costs
from latent_envs.families.recovery.learning.ppo import Learner
from latent_envs.families.recovery.learning.practice import FAILURE_COST
from latent_envs.families.recovery.learning.survey import Scales
from latent_envs.families.recovery.network import ReluNetwork
from latent_envs.spaces import ActionCoding

_DISCOUNT, _TRACE = 0.99, 0.93
# Straying is being far from home, and moving. Without the second, a gait is as good as a crouch.
# Each costs half its most at this many times its usual size.
_HALF_WAY, _CALM_SHARE = 0.7, 0.6
# Beyond this, a tanh has lost its argument.
_SATURATED = 12.0


class BackupFit(Learner):
    """The policy's outputs are scaled by ``vigour``. It can learn only if that is at most 1."""

    def __init__(
        self, scales: Scales, coding: ActionCoding, weights: Array | None, vigour: float = 1.0
    ) -> None:
        super().__init__(len(scales.motion), coding, weights)
        self._scales, self._coding, self.vigour = scales, coding, vigour

    def with_vigour(self, vigour: float) -> "BackupFit":
        return BackupFit(self._scales, self._coding, self.weights, vigour)

    def scaled(self, noise: float) -> float:
        """The noise for the exported policy. A gentle one gets less, and a firm one no more."""
        return noise * min(self.vigour, 1.0)

    def export(self) -> tuple[ReluNetwork, ReluNetwork]:
        policy, critic = super().export()
        *hidden, (matrix, bias) = policy.layers
        last = self.vigour * matrix, self.vigour * bias
        return ReluNetwork.from_layers([*hidden, last]), critic

    def run(self, steps: Steps, noise: float, straying: float, rate: float, haste: float) -> None:
        """Learn from the steps that this backup took, with ``noise`` on its outputs.

        Staying far from home for ever costs the share ``straying`` of a failure. That is less than
        all, so that failing early never pays.
        """
        own, scaling = steps.by_backup, self._scales.scaling
        if not own.any():
            return
        later = -self.values(kernels.state_feature_rows(scaling, steps.following)) / FAILURE_COST
        costs = (1.0 - _DISCOUNT) * straying * self._straying(steps)
        costs = discounted_costs(
            steps.violated, steps.linked, costs, later.clip(0.0, 1.0), _DISCOUNT, _TRACE
        )
        self.learn(
            kernels.state_feature_rows(scaling, steps.states[own]),
            self._as_drawn(steps.actions[own]),
            -FAILURE_COST * costs[own],
            noise=noise,
            rate=rate,
            haste=haste,
        )

    def _straying(self, steps: Steps) -> Array:
        """From 0 to 1, for each step."""
        (centre, room, weights), calm = self._scales.home, self._scales.calm
        away = np.maximum(np.abs(steps.following - centre) - room, 0.0) @ weights
        moved = np.abs(steps.following - steps.states) @ calm
        away, moved = away / (away + _HALF_WAY), moved / (moved + _HALF_WAY)
        return np.asarray((1.0 - _CALM_SHARE) * away + _CALM_SHARE * moved)

    def _as_drawn(self, actions: Array) -> Array:
        """Discrete actions from 0, and the others as they were before the tanh."""
        low, high = self._coding.bounds
        if self._coding.discrete:
            return np.asarray(actions - low)
        with np.errstate(all="ignore"):
            drawn = np.arctanh(2.0 * (actions - low) / (high - low) - 1.0)
        return np.where(np.abs(drawn) < _SATURATED, drawn / self.vigour, np.nan)
