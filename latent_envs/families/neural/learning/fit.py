"""The network fit: runs of states and actions in, networks out. It knows no system."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from latent_envs.errors import TrainingError
from latent_envs.families.neural.learning.losses import six_losses, weighted
from latent_envs.families.neural.learning.networks import LatentNetworks, as_tensor
from latent_envs.families.neural.learning.options import NeuralOptions
from latent_envs.families.neural.learning.windows import Windows

Tick = Callable[[], None]

_BATCH_RUNS = 16
_SINGLE_STATES = 2048
_WARM_UP = 15
_LEARNING_RATE = 3e-3


def descend(
    module: nn.Module,
    loss: Callable[[], Tensor],
    steps: range,
    total: int,
    peak_rate: float,
    tick: Tick,
) -> None:
    """Take ``steps`` of a schedule of ``total`` Adam steps, whose rate falls along a cosine.

    Adam starts afresh on each call, so the weights are all that a checkpoint has to hold.
    """
    optimiser = torch.optim.Adam(module.parameters(), betas=(0.9, 0.99), fused=True)
    for done, step in enumerate(steps):
        decay = 0.002 + 0.5 * (1.0 + math.cos(math.pi * step / total))
        optimiser.param_groups[0]["lr"] = peak_rate * decay * min(1.0, (done + 1) / _WARM_UP)
        value = loss()
        if not value.isfinite():
            raise TrainingError(f"training diverged: the loss is {value.item()} at step {step}")
        optimiser.zero_grad()
        torch.autograd.backward(value)
        optimiser.step()
        tick()


def fit_networks(
    networks: LatentNetworks,
    data: Sequence[Windows],
    options: NeuralOptions,
    rng: np.random.Generator,
    *,
    steps: range | None = None,
    extra: Callable[[], Tensor] | None = None,
    tick: Tick = lambda: None,
) -> None:
    """Fit ``networks`` in place to the six losses, plus ``extra``.

    Every set in ``data`` enters the forward and backward losses, and the first one the others.
    ``steps`` is the part of ``options.steps`` to take now.
    """
    sets = [(as_tensor(part.states), as_tensor(part.actions)) for part in data]
    sizes = [max(1, round(_BATCH_RUNS * len(part) / len(data[0]))) for part in data]
    # Fixed, since a fresh sample's moments would be mostly noise. A prime stride meets every
    # instant of a run.
    every = data[0].all_states
    states = as_tensor(every[np.arange(_SINGLE_STATES) * 7919 % len(every)])

    def loss() -> Tensor:
        batches = []
        for (paths, actions), size in zip(sets, sizes, strict=True):
            rows = torch.from_numpy(rng.integers(len(paths), size=size))
            batches.append((paths[rows], actions[rows]))
        total = weighted(six_losses(networks, batches, states), options)
        return total if extra is None else total + extra()

    chosen = range(options.steps) if steps is None else steps
    descend(networks, loss, chosen, options.steps, _LEARNING_RATE, tick)
    networks.centre()
