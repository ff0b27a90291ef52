"""What learned models share: a decoder, an operating point and a latent LQR gain."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from latent_envs.arrays import Floats, as_rows
from latent_envs.errors import InvalidInputError
from latent_envs.models.certificate import FILTER_ALLOWANCE
from latent_envs.models.model import LatentModel
from latent_envs.serialise import freeze_array
from latent_envs.systems.base import RegulatedSystem
from latent_envs.systems.dynamics import Dynamics


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LearnedModel(LatentModel):
    """A discrete-time model whose operating point (x₀, u₀) encodes to a rest point at z = 0.

    Its controller is u = clip(u₀ − gain·z).

    Args:
        operating_state: x₀, ``(n,)``.
        operating_action: u₀, ``(m,)``.
        gain: The controller's gain, ``(m, k)``.
    """

    allowance = FILTER_ALLOWANCE

    operating_state: Floats
    operating_action: Floats
    gain: Floats

    def __post_init__(self) -> None:
        super().__post_init__()
        freeze_array(self, "operating_state", (None,))
        freeze_array(self, "operating_action", (self.action_size,))
        freeze_array(self, "gain", (self.action_size, None))

    @property
    def state_size(self) -> int:
        return len(self.operating_state)

    @property
    def latent_size(self) -> int:
        return int(self.gain.shape[1])

    @abstractmethod
    def decode_rows(self, latents: Floats) -> Floats:
        """D on latent states ``(rows, k)``.

        Args:
            latents: Latent states ``(rows, k)``.
        """

    @abstractmethod
    def latent_terms(self, latents: Floats) -> tuple[Floats, Floats]:
        """The drift ``(rows, k)`` and the input matrix ``(rows, k, m)``.

        Args:
            latents: Latent states ``(rows, k)``.
        """

    def affine_terms(self, states: Floats) -> tuple[Floats, Floats]:
        return self.latent_terms(self.encode_rows(states))

    def step_rows(self, latents: Floats, actions: Floats) -> Floats:
        """f_z(z, u).

        Args:
            latents: Latent states ``(rows, k)``.
            actions: An action for each state, ``(rows, m)``.
        """
        drift, inputs = self.latent_terms(latents)
        return np.asarray(drift + np.einsum("rkm,rm->rk", inputs, actions))

    def control_rows(self, latents: Floats) -> Floats:
        actions = self.operating_action - latents @ self.gain.T
        return np.asarray(np.clip(actions, self.action_low, self.action_high))

    def decode(self, latent: Any) -> Floats:
        """x ≈ D(z), for one latent state or a batch.

        Args:
            latent: One latent state ``(k,)``, or a batch ``(rows, k)``.
        """
        latents, single = as_rows(latent, self.latent_size, "the latent state")
        states = self.decode_rows(latents)
        return states[0] if single else states


def equations_of(model: LearnedModel) -> RegulatedSystem:
    """The model's true system, whose sizes a claim splits its points by."""
    system = Dynamics[None](model.system).require_equations("this check")
    ours, theirs = ((item.state_size, item.action_size) for item in (model, system))
    if ours != theirs:
        raise InvalidInputError(
            f"the model's states and actions have the sizes {ours}, but its system's have {theirs}"
        )
    return system
