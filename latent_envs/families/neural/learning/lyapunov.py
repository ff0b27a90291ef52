"""Fits V(z) = F(z)² + 0.1‖z‖² to the frozen latent closed loop."""

import math
from itertools import count, pairwise

import numpy as np
import torch
from torch import Tensor, nn

from latent_envs.arrays import Floats
from latent_envs.families.neural.learning.fit import Tick, descend
from latent_envs.families.neural.learning.networks import as_array, as_tensor
from latent_envs.families.neural.model import Network, NeuralLyapunov, NeuralModel
from latent_envs.families.neural.sets import draw, on_edge
from latent_envs.models.polytope import Polytope

FLOOR = 0.1
_POOL, _EDGE_BATCH, _INNER_BATCH = 8192, 96, 160
_LEARNING_RATE = 0.015
# How sharp the soft maxima are, at the first step and at the last.
_SHARPNESS = (10.0, 80.0)


class LyapunovNetwork(nn.Module):
    """V, whose F has two hidden layers and no biases."""

    def __init__(self, size: int, hidden: int, rng: np.random.Generator) -> None:
        super().__init__()
        self.weights = nn.ParameterList(
            as_tensor(rng.normal(size=(after, before)))
            for before, after in pairwise((size, hidden, hidden, 1))
        )

    def layers(self) -> list[Tensor]:
        return [weight / weight.shape[1] ** 0.5 for weight in self.weights]

    def features(self, latents: Tensor) -> Tensor:
        first, second, _ = self.layers()
        return torch.tanh(torch.tanh(latents @ first.T) @ second.T)

    def forward(self, latents: Tensor) -> Tensor:
        value = self.features(latents) @ self.layers()[-1][0]
        return value.square() + FLOOR * latents.square().sum(dim=1)

    def imitate(self, latents: Floats, values: Floats) -> None:
        """Set the last layer so that F is near ``values``, by ridge regression."""
        features = as_array(self.features(as_tensor(latents)))
        rows, width = features.shape
        moments = features.T @ features / rows + 1e-3 * np.eye(width)
        last = np.linalg.solve(moments, features.T @ values / rows)
        self.weights[-1].data[0] = as_tensor(last * width**0.5)

    def export(self, region: Polytope) -> NeuralLyapunov:
        weights = tuple(map(as_array, self.layers()))
        network = Network(weights, tuple(np.zeros(len(weight)) for weight in weights))
        return NeuralLyapunov(network=network, floor=FLOOR, region=region)


def _soft_max(values: Tensor, sharpness: float) -> Tensor:
    return (torch.logsumexp(sharpness * values, dim=0) - math.log(len(values))) / sharpness


def fit_lyapunov(
    network: LyapunovNetwork,
    model: NeuralModel,
    region: Polytope,
    steps: int,
    rng: np.random.Generator,
    tick: Tick,
) -> None:
    """Minimise the paper's max(0, V⁺ − ρV)², plus log(L/((1 − ρ)·α₀)) with soft maxima.

    The second term is log(c/α₀) but for γ, which V cannot change. It also chooses ρ.
    """
    inner = draw(rng, *region.bounds(), region.contains, _POOL)
    edge = on_edge(region, np.vstack([inner[::2], rng.normal(size=inner[::2].shape)]))
    inner[::4] *= rng.uniform(0.01, 1.0, (len(inner[::4]), 1))
    pool = np.vstack([edge, inner])
    before, after = as_tensor(pool), as_tensor(model.step_rows(pool, model.control_rows(pool)))
    # LQR drives gain·z to zero fastest, which makes it a good first F.
    network.imitate(pool, pool @ np.linalg.svd(model.gain)[2][0])
    calls = count(1)

    def loss() -> Tensor:
        sharpness = _SHARPNESS[0] * (_SHARPNESS[1] / _SHARPNESS[0]) ** (next(calls) / steps)
        rows = np.concatenate(
            [
                rng.integers(len(edge), size=_EDGE_BATCH),
                rng.integers(len(edge), len(pool), _INNER_BATCH),
            ]
        )
        latents = before[rows].requires_grad_()
        values, following = network(latents), network(after[rows])
        (slopes,) = torch.autograd.grad(values.sum(), latents, create_graph=True)
        rate = _soft_max(following / values, 10.0 * sharpness)
        fixed_rate = rate.detach().clamp(max=0.97)
        total: Tensor = (
            (following - fixed_rate * values).relu().square().mean()
            + _soft_max(torch.linalg.vector_norm(slopes, dim=1).log(), sharpness)
            + _soft_max(-values[:_EDGE_BATCH].log(), sharpness)
            # This has the gradient of −log(1 − ρ), and stays finite while ρ is above 1.
            + rate / (1.0 - fixed_rate)
        )
        return total

    descend(network, loss, range(steps), steps, _LEARNING_RATE, tick)
