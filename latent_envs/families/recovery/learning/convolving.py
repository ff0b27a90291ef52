"""Training the convolutions, so that their moments give the signals which a readout wants."""

from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from latent_envs.arrays import Array, Floats
from latent_envs.families.recovery.camera import STRIDE, Convolutions, moment_basis
from latent_envs.families.recovery.learning.readout import Course

# The window and the channels of each layer. A small picture gets as many as fit.
_LAYERS = ((4, 12), (4, 16), (3, 24))
_BATCH, _RATE, _AT_ONCE = 64, 3e-3, 256
# The loss is the logarithm of each signal's error, so that none is given up; this is its floor.
_FLOOR = 0.02


class ConvolutionFit:
    """``pictures`` are shrunk ones ``(frames, height, width, channels)``."""

    def __init__(self, pictures: Array) -> None:
        self._pictures = torch.from_numpy(pictures)
        sample = pictures[:: max(len(pictures) // 200, 1)]
        self._colour = torch.from_numpy(sample.mean(axis=(0, 1, 2), dtype=np.float32))
        side, channels, self._layers = min(pictures.shape[1:3]), pictures.shape[3], nn.ModuleList()
        for window, width in _LAYERS:
            if side >= window:
                layer = nn.Conv2d(channels, width, window, STRIDE)
                nn.init.kaiming_normal_(layer.weight)
                nn.init.zeros_(cast(Tensor, layer.bias))
                self._layers.append(layer)
                side, channels = (side - window) // STRIDE + 1, width

    def _moments(self, rows: Tensor) -> Tensor:
        maps = [(self._pictures[rows].float() - self._colour).permute(0, 3, 1, 2)]
        for layer in self._layers:
            maps.append(torch.relu(layer(maps[-1])))
        bases = (torch.from_numpy(moment_basis(*one.shape[2:])) for one in maps)
        flat = (one.permute(0, 2, 3, 1).flatten(1, 2) for one in maps)
        return torch.cat(list(map(torch.matmul, bases, flat)), 2).flatten(1)

    @torch.no_grad()
    def features(self) -> Array:
        blocks = torch.split(torch.arange(len(self._pictures)), _AT_ONCE)
        return torch.cat([self._moments(rows) for rows in blocks]).numpy()

    def run(self, wanted: Floats, course: Course, updates: int, rng: np.random.Generator) -> None:
        targets, size = torch.from_numpy(wanted).float(), self.export().size
        head = nn.Sequential(
            nn.BatchNorm1d(size, eps=1e-12, affine=False), last := nn.Linear(size, wanted.shape[1])
        )
        nn.init.zeros_(last.weight)
        optimiser = torch.optim.Adam([*self._layers.parameters(), *head.parameters()], fused=True)
        batches = torch.from_numpy(course.draw(updates * _BATCH, rng)).view(updates, _BATCH)
        for index, rows in enumerate(batches):
            share = min((index + 1) / 20, 1.0) * (1.02 - index / updates)
            optimiser.param_groups[0]["lr"] = _RATE * share
            errors = (head(self._moments(rows)) - targets[rows]).var(0)
            optimiser.zero_grad()
            torch.log(errors + _FLOOR).mean().backward()  # type: ignore[no-untyped-call]
            optimiser.step()

    def export(self) -> Convolutions:
        arrays = [values.detach().numpy() for values in self._layers.parameters()]
        layers = (
            np.vstack([weight.transpose(2, 3, 1, 0).reshape(-1, len(bias)), bias])
            for weight, bias in zip(arrays[::2], arrays[1::2], strict=True)
        )
        return Convolutions(colour=self._colour.numpy(), layers=tuple(layers))
