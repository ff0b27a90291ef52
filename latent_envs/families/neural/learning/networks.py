"""E, D, A(z) and B(z) in torch, and their export to the NumPy model."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from latent_envs.arrays import Floats
from latent_envs.errors import InvalidInputError, TrainingError
from latent_envs.families.linear.model import LinearModel
from latent_envs.families.neural.learning.options import NeuralOptions
from latent_envs.families.neural.learning.start import latent_gain
from latent_envs.families.neural.model import Network, NeuralModel

# tanh(εx)/ε differs from x by (εx)²/3 of x.
_STRAIGHT = 0.01


def as_tensor(array: Any) -> Tensor:
    return torch.tensor(np.asarray(array), dtype=torch.float32)


def as_array(tensor: Tensor) -> Floats:
    return tensor.detach().double().numpy()


class TanhNetwork(nn.Module):
    """One hidden layer of tanh units, which starts as the affine map ``matrix·x + offset``.

    One unit for each input stays in the straight part of tanh and carries that map. The others
    start with no effect. Parameters are in units of ``spread`` (inputs) and ``scale`` (outputs).
    """

    spread: Tensor

    def __init__(
        self,
        matrix: Floats,
        offset: Floats,
        hidden: int,
        spread: Floats,
        scale: float,
        rng: np.random.Generator,
    ) -> None:
        super().__init__()
        outputs, inputs = matrix.shape
        if 0 < hidden < inputs:
            raise InvalidInputError(
                f"a network with {inputs} inputs needs at least {inputs} hidden units, or none; "
                f"got {hidden}"
            )
        curved = max(hidden - inputs, 0)
        self.has_hidden, self.scale, self.share = hidden > 0, scale, max(curved, 1) ** -0.5
        self.register_buffer("spread", as_tensor(spread))
        self.straight = nn.Parameter(as_tensor(matrix * spread / scale))
        self.offset = nn.Parameter(as_tensor(offset / scale))
        self.first = nn.Parameter(as_tensor(rng.normal(0.0, inputs**-0.5, (curved, inputs))))
        self.bias = nn.Parameter(as_tensor(rng.uniform(-1.0, 1.0, curved)))
        self.second = nn.Parameter(torch.zeros(outputs, curved))

    def layers(self) -> list[tuple[Tensor, Tensor]]:
        """Each layer's weight and bias, with the scaling folded in."""
        offset = self.at_zero()
        if not self.has_hidden:
            return [(self.slope_at_zero(), offset)]
        first = torch.cat([torch.diag(_STRAIGHT / self.spread), self.first / self.spread])
        bias = torch.cat([torch.zeros_like(self.spread), self.bias])
        # The curved units' value and slope at 0 are taken out again. The output and its slope
        # there then have parameters of their own, which makes the fit far better conditioned.
        curved = self.share * self.second
        straight = self.straight - (curved / torch.cosh(self.bias) ** 2) @ self.first
        second = self.scale * torch.cat([straight / _STRAIGHT, curved], dim=1)
        return [(first, bias), (second, offset - second @ torch.tanh(bias))]

    def forward(self, rows: Tensor) -> Tensor:
        return run_layers(self.layers(), rows)

    def at_zero(self) -> Tensor:
        return self.scale * self.offset

    def slope_at_zero(self) -> Tensor:
        return self.scale * self.straight / self.spread

    def export(self) -> Network:
        weights, biases = zip(*self.layers(), strict=True)
        return Network(tuple(map(as_array, weights)), tuple(map(as_array, biases)))


def run_layers(layers: list[tuple[Tensor, Tensor]], rows: Tensor) -> Tensor:
    for weight, bias in layers[:-1]:
        rows = torch.tanh(nn.functional.linear(rows, weight, bias))
    return nn.functional.linear(rows, *layers[-1])


class LatentNetworks(nn.Module):
    """The four networks, on offsets from the operating point. They start as ``start``.

    ``spread`` is how far each state coordinate reaches where the encoder is to be used.
    """

    def __init__(
        self, start: LinearModel, spread: Floats, options: NeuralOptions, rng: np.random.Generator
    ) -> None:
        super().__init__()
        self.start, size = start, start.latent_size
        reach = np.full(size, options.latent_box)
        # What one step changes sets the scale of A and of B.
        change = float(np.abs(start.dynamics - np.eye(size)).max())

        def constant(matrix: Floats, scale: float) -> TanhNetwork:
            slopes = np.zeros((matrix.size, size))
            return TanhNetwork(slopes, matrix.ravel(), options.dynamics_hidden, reach, scale, rng)

        self.encoder = TanhNetwork(
            start.encoder, np.zeros(size), options.encoder_hidden, spread, 0.2, rng
        )
        self.decoder = TanhNetwork(
            start.decoder, np.zeros(start.state_size), options.decoder_hidden, reach, 1.0, rng
        )
        self.dynamics = constant(start.dynamics, change)
        self.inputs = constant(start.inputs, float(np.abs(start.inputs).max()))

    def roll(self, latents: Tensor, actions: Tensor) -> list[Tensor]:
        """Predictions from every start in a run: item t is ``(runs, steps − t, k)``, t + 1 ahead.

        ``latents`` is ``(runs, steps, k)`` and ``actions`` is ``(runs, steps, m)``.
        """
        dynamics, inputs, found = self.dynamics.layers(), self.inputs.layers(), []
        for ahead in range(actions.shape[1]):
            held = actions[:, ahead:]
            latents = latents[:, : held.shape[1]]
            shape = (*latents.shape, -1)
            drift = (run_layers(dynamics, latents).view(shape) * latents[..., None, :]).sum(-1)
            latents = drift + (run_layers(inputs, latents).view(shape) * held[..., None, :]).sum(-1)
            found.append(latents)
        return found

    def step(self, latents: Tensor, actions: Tensor) -> Tensor:
        """f_z(z, u) on rows."""
        return self.roll(latents[:, None], actions[:, None])[0][:, 0]

    def gain(self) -> Floats:
        """The LQR gain for A(0) and B(0)."""
        if not all(parameter.isfinite().all() for parameter in self.parameters()):
            raise TrainingError("the networks diverged: a weight is no longer finite")
        shape = (self.start.latent_size, -1)
        dynamics, inputs = (as_array(part.at_zero()) for part in (self.dynamics, self.inputs))
        return latent_gain(dynamics.reshape(shape), inputs.reshape(shape))

    def centre(self) -> None:
        """Take what is left of E(0) out of the encoder's bias."""
        nn.init.zeros_(self.encoder.offset)

    def export(self, **fields: Any) -> NeuralModel:
        """The NumPy model, which always has E(0) = 0. ``fields`` are further ones of the model."""
        return NeuralModel(
            action_low=self.start.action_low,
            action_high=self.start.action_high,
            operating_state=self.start.operating_state,
            operating_action=self.start.operating_action,
            gain=self.gain(),
            encoder=self.encoder.export(),
            decoder=self.decoder.export(),
            dynamics=self.dynamics.export(),
            inputs=self.inputs.export(),
            **fields,
        )
