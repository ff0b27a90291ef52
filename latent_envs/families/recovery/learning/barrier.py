"""Fitting the encoder, whose first coordinate is the barrier, and the predictor of its next value.

The barrier h is the log-odds that the backup never fails from a state. The predictor takes the
latent state and an action, and gives two estimates of h after that action: the log-odds of no
failure, this step included, and a low quantile of the next h. The filter believes the lower. It
also gives the log-odds that the step comes from one of the user's policies, not from an attack.
"""

import itertools
from typing import Any

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor, nn
from torch.nn import functional

from latent_envs.arrays import Array
from latent_envs.families.recovery import kernels
from latent_envs.families.recovery.kernels import ESTIMATES
from latent_envs.families.recovery.learning.experience import Steps, discounted_costs
from latent_envs.families.recovery.learning.survey import Scales
from latent_envs.families.recovery.network import ReluNetwork
from latent_envs.spaces import ActionCoding

LATENT_SIZE, _WIDTH, _BATCH = 32, 128, 512
# A fall can take hundreds of steps, so the discount is slight. What lets the barrier of a calm
# state rise is that the log-odds at the end of a return are taken to be this much sharper.
_DISCOUNT, _TRACE, _SHARPNESS, _QUANTILE = 0.997, 0.985, 1.1, 0.1
# Noise on the features makes the log-odds grow with the distance from the edge, so that a margin
# on them is a margin in the state too.
_BLUR = 0.03
_LOWEST, HIGHEST, _DECAY = -4.0, 18.0, 0.04
# A network is slow to learn a bend far out on one feature, which is where many limits lie. So up to
# half of the first layer begins with such bends: at these quantiles, and this steep.
_BENDS, _STEEPNESS = (0.97, 0.995), 2.0
_UPDATES_PER_TARGET, _ROWS_AT_ONCE, _DWELL_EVERY = 600, 4096, 32


def _network(inputs: int, outputs: int) -> nn.Sequential:
    hidden = nn.Linear(inputs, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, _WIDTH), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(_WIDTH, outputs))


class _Heads(nn.Module):
    """The predictor also gives the change of the state, which teaches it what actions do."""

    def __init__(self, state_size: int, action_size: int) -> None:
        super().__init__()
        self.encoder = _network(state_size, LATENT_SIZE)
        self.predictor = _network(LATENT_SIZE + action_size, ESTIMATES + state_size)
        # Log-odds are several times the size of the other outputs; see ``export``.
        self.latent_gain, self.output_gain = (
            torch.ones(LATENT_SIZE),
            torch.ones(ESTIMATES + state_size),
        )
        self.latent_gain[0] = self.output_gain[:ESTIMATES] = 5.0

    def barrier(self, states: Tensor) -> Tensor:
        return torch.as_tensor(self.encoder(states)[:, 0] * self.latent_gain[0])

    def forward(self, states: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        latents = self.encoder(states)
        outputs = self.predictor(torch.cat([latents, actions], 1)) * self.output_gain
        return latents[:, 0] * self.latent_gain[0], outputs


class BarrierFit:
    """Goes on from ``weights``, which are those that an earlier fit ended with.

    A ``strict`` fit dwells on the states that look safest among those in which a violation goes on.
    They are rare, and unlike each other.
    """

    def __init__(
        self,
        scales: Scales,
        coding: ActionCoding,
        steps: Steps,
        weights: Array | None,
        *,
        strict: bool = False,
    ) -> None:
        self._heads = _Heads(len(scales.motion), coding.feature_size)
        self._fresh, self._strict = weights is None, strict
        if weights is not None:
            nn.utils.vector_to_parameters(torch.tensor(weights), self._heads.parameters())
        size = coding.feature_size
        self.steps = steps
        self._states, self._following, self._actions = map(
            torch.from_numpy,
            (
                kernels.state_feature_rows(scales.scaling, steps.states),
                kernels.state_feature_rows(scales.scaling, steps.following),
                kernels.action_feature_rows(coding.bounds, coding.discrete, steps.actions, size),
            ),
        )
        self._change_unit = torch.tensor(2.0 * scales.motion / scales.scaling[1]).float()
        if self._fresh:
            self._bend()

    @torch.no_grad()
    def _bend(self) -> None:
        """Bend at those ends of the features' ranges at which most violations lie."""
        layer: Any = self._heads.encoder[0]
        ends = np.hstack([self._following, -self._following])
        places, size = np.quantile(ends, _BENDS, axis=0), ends.shape[1] // 2
        counts = (ends[self.steps.violated] > places[0]).sum(axis=0)
        chosen = np.argsort(-counts, kind="stable")[: _WIDTH // (2 * len(_BENDS))]
        for unit, (end, bend) in enumerate(itertools.product(chosen, range(len(_BENDS)))):
            layer.weight[unit] *= 0.2
            layer.weight[unit, end % size] = _STEEPNESS if end < size else -_STEEPNESS
            layer.bias[unit] = -_STEEPNESS * float(places[bend, end])

    @property
    def weights(self) -> Array:
        return nn.utils.parameters_to_vector(self._heads.parameters()).detach().numpy()

    def run(self, updates: int, rate: float, rng: np.random.Generator, haste: float = 1.0) -> None:
        """Adam with a rate that falls from ``rate`` to near zero, on targets that are renewed.

        Each renewal lets the barrier of a calm state rise a little. ``haste`` scales their number.
        """
        optimiser = torch.optim.AdamW(self._heads.parameters(), weight_decay=_DECAY, fused=True)
        parts = max(round(haste * updates / _UPDATES_PER_TARGET), 2)
        each = max(updates // parts, 1)
        for part in range(parts):
            for index, batch in enumerate(self._batches(each, rng)):
                done = part * each + index
                warm = min((done + 1) / 30, 1.0)
                optimiser.param_groups[0]["lr"] = rate * warm * (1.02 - done / (parts * each))
                optimiser.zero_grad()
                self._loss(*batch).backward()  # type: ignore[no-untyped-call]
                optimiser.step()
            self._fresh = False

    @torch.no_grad()
    def _barrier(self, states: Tensor) -> Array:
        if self._fresh:
            return np.full(len(states), HIGHEST, np.float32)
        return torch.cat(
            [self._heads.barrier(part) for part in torch.split(states, _ROWS_AT_ONCE)]
        ).numpy()

    @torch.no_grad()
    def _batches(self, count: int, rng: np.random.Generator) -> list[tuple[Tensor, ...]]:
        steps = self.steps
        after = self._barrier(self._following)
        before, first = np.roll(after, 1), np.roll(steps.last, 1)
        before[first] = self._barrier(self._states[torch.from_numpy(first)])
        free, later = np.zeros(steps.size), expit(-_SHARPNESS * after)
        risks = discounted_costs(steps.violated, steps.linked, free, later, _DISCOUNT, _TRACE)
        # States near the edge are drawn more often, which biases nothing. So are surprising
        # outcomes, and their weights undo that.
        nearness = 0.15 + expit(9.0 - before) * expit(before + 6.0)
        boost = 1.0 + 8.0 * np.abs(risks - expit(-before))
        chances = (nearness * boost).astype(float)
        rows = rng.choice(steps.size, count * _BATCH, p=chances / chances.sum())
        dwells = np.zeros(len(rows), bool)
        if self._strict and len(unsafe := np.flatnonzero(steps.goes_on)):
            dwells[::_DWELL_EVERY], looks = True, expit(after[unsafe] + 2.0).astype(float) + 0.003
            rows[dwells] = rng.choice(unsafe, dwells.sum(), p=looks / looks.sum())
            boost[rows[dwells]] = 1.0
        picked = torch.from_numpy(rows)
        states, following = self._states[picked], self._following[picked]
        changes = ((following - states) / self._change_unit).clamp(-5.0, 5.0)
        # A state that a violation ended in is outside the set, whatever would come next.
        broken = steps.violated[rows]
        swap = torch.from_numpy(broken & (rng.random(len(rows)) < 0.4) | dwells)
        states[swap] = following[swap]
        teaches = steps.by_backup[rows] & (broken | first[rows] | ~steps.violated[rows - 1])
        weights = torch.from_numpy(1.0 / boost[rows])
        weights /= weights.mean()
        reached = np.clip(np.where(broken, _LOWEST, after[rows]), _LOWEST, None)
        columns = (
            states + _BLUR * torch.randn_like(states),
            self._actions[rows],
            torch.from_numpy(1.0 - risks[rows]),
            torch.from_numpy(np.minimum(reached, HIGHEST)),
            torch.from_numpy(steps.by_policy[rows]).float(),
            changes,
            weights * (torch.from_numpy(teaches) | swap),
            weights * ~swap,
        )
        return list(zip(*(torch.split(column, _BATCH) for column in columns), strict=True))

    def _loss(
        self,
        states: Tensor,
        actions: Tensor,
        safety: Tensor,
        next_barrier: Tensor,
        by_policy: Tensor,
        changes: Tensor,
        state_weights: Tensor,
        step_weights: Tensor,
    ) -> Tensor:
        barrier, outputs = self._heads(states, actions)
        entropy = functional.binary_cross_entropy_with_logits
        loss = 2.0 * entropy(barrier, safety, state_weights) + entropy(
            outputs[:, 0], safety, step_weights
        )
        loss += 0.2 * entropy(outputs[:, 2], by_policy, step_weights * (state_weights == 0.0))
        gaps = next_barrier - outputs[:, 1]
        low = torch.maximum(_QUANTILE * gaps, (_QUANTILE - 1.0) * gaps)
        motion = functional.smooth_l1_loss(
            outputs[:, ESTIMATES:], changes, reduction="none", beta=0.3
        )
        return loss + (step_weights * (0.1 * low + 0.2 * motion.mean(1))).mean()

    @torch.no_grad()
    def export(self, rng: np.random.Generator) -> tuple[ReluNetwork, ReluNetwork]:
        """The encoder, and a predictor of the two estimates and of the next latent state.

        The last is fitted here, by ridge regression on the predictor's last hidden layer.
        """
        heads = self._heads
        rows = rng.integers(self.steps.size, size=20_000)
        latents = heads.encoder(self._states[rows])
        hidden = heads.predictor[:-1](torch.cat([latents, self._actions[rows]], 1))
        hidden = functional.pad(hidden, (0, 1), value=1.0).double()
        changes = ((heads.encoder(self._following[rows]) - latents) * heads.latent_gain).double()
        gram = hidden.T @ hidden + torch.eye(_WIDTH + 1)
        fitted = torch.linalg.solve(gram, hidden.T @ changes).numpy()
        latent_gain, gain = heads.latent_gain.numpy(), float(heads.output_gain[0])
        *encoder, (matrix, bias) = ReluNetwork.from_torch(heads.encoder[::2]).layers
        encoder.append((matrix * latent_gain, bias * latent_gain))
        (first, first_bias), middle, (matrix, bias) = ReluNetwork.from_torch(
            heads.predictor[::2]
        ).layers
        first = np.vstack([first[:LATENT_SIZE] / latent_gain[:, None], first[LATENT_SIZE:]])
        last = (
            np.hstack([gain * matrix[:, :ESTIMATES], fitted[:-1]]),
            np.append(gain * bias[:ESTIMATES], fitted[-1]),
        )
        return ReluNetwork.from_layers(encoder), ReluNetwork.from_layers(
            [(first, first_bias), middle, last]
        )
