"""A linear encoder with linear latent dynamics, and the functions that certify them."""

from dataclasses import dataclass

import numpy as np

from latent_envs.arrays import ROUNDING, Bools, Floats
from latent_envs.errors import InvalidInputError
from latent_envs.models.certificate import LatentFunction
from latent_envs.models.learned import LearnedModel
from latent_envs.serialise import freeze_array, stored

# A mode that shrinks by less than this in a step does not decay, and cannot be dropped.
SLOWEST_DECAY = 0.998


def lasting_modes(dynamics: Floats) -> int:
    """How many modes an encoder must keep."""
    return max(1, int((np.abs(np.linalg.eigvals(dynamics)) >= SLOWEST_DECAY).sum()))


@stored
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LinearModel(LearnedModel):
    """z = encoder·(x − x₀), x ≈ x₀ + decoder·z, and z⁺ = dynamics·z + inputs·(u − u₀).

    Args:
        encoder: A matrix ``(k, n)``.
        decoder: A matrix ``(n, k)``.
        dynamics: A matrix ``(k, k)``.
        inputs: A matrix ``(k, m)``.
    """

    family = "linear"

    encoder: Floats
    decoder: Floats
    dynamics: Floats
    inputs: Floats

    def __post_init__(self) -> None:
        super().__post_init__()
        latent, state = self.latent_size, self.state_size
        freeze_array(self, "encoder", (latent, state))
        freeze_array(self, "decoder", (state, latent))
        freeze_array(self, "dynamics", (latent, latent))
        freeze_array(self, "inputs", (latent, self.action_size))

    def encode_rows(self, states: Floats) -> Floats:
        return (states - self.operating_state) @ self.encoder.T

    def decode_rows(self, latents: Floats) -> Floats:
        return self.operating_state + latents @ self.decoder.T

    def latent_terms(self, latents: Floats) -> tuple[Floats, Floats]:
        drift = latents @ self.dynamics.T - self.inputs @ self.operating_action
        return drift, np.broadcast_to(self.inputs, (len(latents), *self.inputs.shape))


@stored
@dataclass(frozen=True, eq=False)
class PolytopeBarrier(LatentFunction):
    """h(z) = minᵢ (1 − normalsᵢ·z).

    ``margins[i]`` bounds normalsᵢ·e for every model error e: Lγ, taken face by face. The
    action u₀ − backup_gain·z keeps the set h ≥ 0 invariant under such errors. With
    ``direct_backup`` it is instead claimed to do so on the true system, where its errors are
    smaller. With ``central_backup``, the backup of the one input is the middle of the actions that
    keep the set, and the gain serves only where there are none.
    """

    normals: Floats
    margins: Floats
    backup_gain: Floats
    direct_backup: bool | None = None
    central_backup: bool | None = None

    def __post_init__(self) -> None:
        faces, size = freeze_array(self, "normals", (None, None)).shape
        freeze_array(self, "margins", (faces,))
        freeze_array(self, "backup_gain", (None, size))
        if self.central_backup and (self.direct_backup or len(self.backup_gain) != 1):
            raise InvalidInputError("a central backup needs one input, and is not direct")

    def __call__(self, latents: Floats) -> Floats:
        # In blocks, because a million rows by some hundred faces would take gigabytes.
        blocks = np.array_split(latents, 1 + len(latents) // 2048)
        return np.concatenate([self.parts(block).min(axis=1) for block in blocks])

    def parts(self, latents: Floats) -> Floats:
        return 1.0 - latents @ self.normals.T

    def backup_rows(self, model: LearnedModel, latents: Floats) -> Floats:
        """The backup actions, before they are clipped and rounded."""
        linear = model.operating_action - latents @ self.backup_gain.T
        if not self.central_backup:
            return linear
        drift, inputs = model.latent_terms(latents)
        slopes = inputs[..., 0] @ self.normals.T
        with np.errstate(all="ignore"):
            ends = (self.parts(drift) - self.margins) / slopes
            low = ends.max(axis=1, where=slopes < 0.0, initial=float(model.action_low[0]))
            high = ends.min(axis=1, where=slopes > 0.0, initial=float(model.action_high[0]))
            return np.where(low <= high, 0.5 * (low + high), linear[:, 0])[:, None]

    def tolerates(self, errors: Floats) -> Bools:
        return np.asarray((errors @ self.normals.T <= self.margins + ROUNDING).all(axis=1))


@stored
@dataclass(frozen=True, eq=False)
class QuadraticLyapunov(LatentFunction):
    """V(z) = ‖factor·z‖², so that P = factorᵀ·factor.

    In the certified set the filter also keeps the predicted V at most ``ceiling``. The gap up to
    the invariant level is what the model's error may add.
    """

    factor: Floats
    ceiling: float = np.inf

    def __post_init__(self) -> None:
        size = len(self.factor)
        if np.linalg.matrix_rank(freeze_array(self, "factor", (size, size))) < size:
            raise InvalidInputError("V must be positive definite, but its factor is singular")

    @property
    def matrix(self) -> Floats:
        return self.factor.T @ self.factor

    def __call__(self, latents: Floats) -> Floats:
        return np.asarray(np.square(latents @ self.factor.T).sum(axis=1))
