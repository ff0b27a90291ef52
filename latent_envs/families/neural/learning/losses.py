"""The paper's six losses. They need runs of states and actions, and nothing of the system."""

from collections.abc import Sequence

import torch
from torch import Tensor

from latent_envs.families.neural.learning.networks import LatentNetworks
from latent_envs.families.neural.learning.options import NeuralOptions


def rounded_norm(values: Tensor, corner: float) -> Tensor:
    """‖values‖ with its corner at 0 rounded off, where gradient steps would rattle for ever."""
    return (values.square().sum() + corner**2).sqrt() - corner


def six_losses(
    networks: LatentNetworks, batches: Sequence[tuple[Tensor, Tensor]], states: Tensor
) -> dict[str, Tensor]:
    """The losses by name, on batches of (states, actions) runs and on single ``states``.

    The forward and backward losses are summed over every start and horizon within a run, and
    averaged over the runs of all batches.
    """
    forward = backward = torch.zeros(())
    for path, actions in batches:
        encoded = networks.encoder(path)
        predicted = torch.cat(networks.roll(encoded[:, :-1], actions), dim=1)
        later = torch.cat([torch.arange(first, path.shape[1]) for first in range(1, path.shape[1])])
        forward = forward + (predicted - encoded[:, later]).square().sum()
        backward = backward + (networks.decoder(predicted) - path[:, later]).square().sum()
    runs = sum(len(path) for path, _ in batches)
    latents = networks.encoder(states)
    decoded = networks.decoder(latents)
    moments = latents.T @ latents / len(latents)
    return {
        "forward": forward / runs,
        "backward": backward / runs,
        "left_inverse": (decoded - states).square().sum(1).mean(),
        "right_inverse": (networks.encoder(decoded) - latents).square().sum(1).mean(),
        "origin": rounded_norm(networks.encoder.at_zero(), 1e-3),
        "isotropy": rounded_norm(torch.eye(len(moments)) - moments, 1e-2),
    }


def weighted(losses: dict[str, Tensor], options: NeuralOptions) -> Tensor:
    terms = [getattr(options, f"{name}_weight") * loss for name, loss in losses.items()]
    return torch.stack(terms).sum()
