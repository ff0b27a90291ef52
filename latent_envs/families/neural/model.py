"""The paper's architecture, in NumPy: tanh networks for E, D, A(z), B(z) and V."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from latent_envs.arrays import Floats, as_number
from latent_envs.errors import InvalidInputError
from latent_envs.models.certificate import LatentFunction
from latent_envs.models.learned import LearnedModel
from latent_envs.models.polytope import Polytope
from latent_envs.serialise import freeze_array, stored

# Rows go through a network in blocks, because a million rows by 256 units would take gigabytes.
_BLOCK = 2048


def _blocks(rows: Floats) -> list[Floats]:
    return [rows[start : start + _BLOCK] for start in range(0, max(len(rows), 1), _BLOCK)]


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Affine layers with tanh between them. Any scaling is part of the first and last layer."""

    weights: tuple[Floats, ...]
    biases: tuple[Floats, ...]

    def __post_init__(self) -> None:
        if not 0 < len(self.weights) == len(self.biases):
            raise InvalidInputError("a network needs at least one layer, and one bias for each")
        weights, biases, width = [], [], None
        for weight, bias in zip(self.weights, self.biases, strict=True):
            layer = SimpleNamespace(weight=weight, bias=bias)
            weights.append(freeze_array(layer, "weight", (None, width)))
            width = len(weights[-1])
            biases.append(freeze_array(layer, "bias", (width,)))
        object.__setattr__(self, "weights", tuple(weights))
        object.__setattr__(self, "biases", tuple(biases))

    @property
    def sizes(self) -> tuple[int, int]:
        """The lengths of the input and of the output."""
        return self.weights[0].shape[1], len(self.weights[-1])

    def _features(self, rows: Floats) -> Floats:
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            rows = np.tanh(rows @ weight.T + bias)
        return rows

    def __call__(self, rows: Floats) -> Floats:
        outputs = [self._features(block) @ self.weights[-1].T for block in _blocks(rows)]
        return np.asarray(np.concatenate(outputs) + self.biases[-1])

    def change(self, rows: Floats) -> Floats:
        """The output less the output at 0. With one hidden layer it is exactly 0 at 0."""
        rest = self._features(np.zeros((1, self.sizes[0])))
        return np.concatenate(
            [(self._features(block) - rest) @ self.weights[-1].T for block in _blocks(rows)]
        )

    def jacobian(self, rows: Floats) -> Floats:
        """The derivatives ``(rows, outputs, inputs)``."""
        return np.concatenate([self._block_jacobian(block) for block in _blocks(rows)])

    def _block_jacobian(self, rows: Floats) -> Floats:
        slopes = []
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            rows = np.tanh(rows @ weight.T + bias)
            slopes.append(1.0 - rows * rows)
        # Outputs come first, so that each layer is one large matrix product.
        back = np.repeat(self.weights[-1][:, None, :], len(rows), axis=1)
        for weight, slope in zip(self.weights[-2::-1], slopes[::-1], strict=True):
            back = (back * slope) @ weight
        return back.transpose(1, 0, 2)


@stored
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NeuralModel(LearnedModel):
    """z = encoder(x − x₀) − encoder(0), x ≈ x₀ + decoder(z), and z⁺ = A(z)·z + B(z)·(u − u₀).

    ``dynamics`` gives A(z) and ``inputs`` gives B(z), row by row. The operating point encodes to
    z = 0, which is at rest whatever the weights are.

    Args:
        encoder: A network from n numbers to k.
        decoder: A network from k numbers to n.
        dynamics: A network from z to the k·k entries of A(z).
        inputs: A network from z to the k·m entries of B(z).
    """

    family = "paper"

    encoder: Network
    decoder: Network
    dynamics: Network
    inputs: Network

    def __post_init__(self) -> None:
        super().__post_init__()
        latent, state = self.latent_size, self.state_size
        expected = {
            "encoder": (state, latent),
            "decoder": (latent, state),
            "dynamics": (latent, latent * latent),
            "inputs": (latent, latent * self.action_size),
        }
        for name, sizes in expected.items():
            found = getattr(self, name).sizes
            if found != sizes:
                raise InvalidInputError(
                    f"the {name} network must map {sizes[0]} values to {sizes[1]}, "
                    f"but maps {found[0]} to {found[1]}"
                )

    def encode_rows(self, states: Floats) -> Floats:
        return self.encoder.change(states - self.operating_state)

    def decode_rows(self, latents: Floats) -> Floats:
        return self.operating_state + self.decoder(latents)

    def matrices(self, latents: Floats) -> tuple[Floats, Floats]:
        """A(z) ``(rows, k, k)`` and B(z) ``(rows, k, m)``.

        Args:
            latents: Latent states ``(rows, k)``.
        """
        rows, size = latents.shape
        return (
            self.dynamics(latents).reshape(rows, size, size),
            self.inputs(latents).reshape(rows, size, self.action_size),
        )

    def latent_terms(self, latents: Floats) -> tuple[Floats, Floats]:
        dynamics, inputs = self.matrices(latents)
        return np.einsum("rij,rj->ri", dynamics, latents) - inputs @ self.operating_action, inputs


@stored
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NeuralLyapunov(LatentFunction):
    """V(z) = network(z)² + floor·‖z‖², fitted on the latent domain ``region`` (D_z).

    The network has no biases, so V(0) = 0.
    """

    network: Network
    floor: float
    region: Polytope

    def __post_init__(self) -> None:
        as_number(self.floor, "the floor of V", above=0.0)
        if self.network.sizes != (self.region.normals.shape[1], 1):
            raise InvalidInputError("V's network must map a point of its region to one value")
        if any(bias.any() for bias in self.network.biases):
            raise InvalidInputError("V must be 0 at z = 0, but its network has a bias")

    def __call__(self, latents: Floats) -> Floats:
        return np.asarray(
            np.square(self.network(latents)[:, 0]) + self.floor * np.square(latents).sum(axis=1)
        )

    def gradient(self, latents: Floats) -> Floats:
        """∇V, ``(rows, k)``."""
        slopes = self.network.jacobian(latents)[:, 0]
        return 2.0 * (self.network(latents) * slopes + self.floor * latents)
