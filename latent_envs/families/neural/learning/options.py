"""The settings of the paper's recipe. This module does not need torch."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from latent_envs.arrays import as_count, as_number


def _option(default: float, text: str, **bound: float) -> Any:
    return field(default=default, metadata={"help": text, "bound": bound})


def _weight(default: float, loss: str) -> Any:
    return _option(default, f"Weight of {loss}.", at_least=0.0)


@dataclass(frozen=True, kw_only=True)
class NeuralOptions:
    """Sizes, loss weights and domains. Each field's ``metadata["help"]`` describes it."""

    latent_dim: int = _option(2, "Size of the latent state.")
    encoder_hidden: int = _option(64, "Hidden units of the encoder; 0 for none.", at_least=0)
    decoder_hidden: int = _option(64, "Hidden units of the decoder; 0 for none.", at_least=0)
    dynamics_hidden: int = _option(64, "Hidden units of A(z) and of B(z); 0 for none.", at_least=0)
    lyapunov_hidden: int = _option(256, "Units in each of the two hidden layers of V.")
    forward_weight: float = _weight(5.0, "the multi-step forward loss")
    backward_weight: float = _weight(1.0, "the multi-step backward loss")
    left_inverse_weight: float = _weight(1.0, "‖D(E(x)) − x‖²")
    right_inverse_weight: float = _weight(1.0, "‖E(D(E(x))) − E(x)‖²")
    origin_weight: float = _weight(1.0, "‖E(0)‖")
    isotropy_weight: float = _weight(1.0, "‖I − mean(zzᵀ)‖")
    worst_error_weight: float = _weight(4.0, "the worst one-step error on D_x (not in the paper)")
    settling_weight: float = _weight(2.0, "the true closed loop's settling (not in the paper)")
    settling_steps: int = _option(3000, "Steps in which the start box is to shrink by half.")
    steps: int = _option(1200, "Gradient steps for the four networks.")
    lyapunov_steps: int = _option(800, "Gradient steps for V.")
    runs: int = _option(8000, "Runs of 16 states in the data set.", at_least=16)
    samples: int = _option(200_000, "Points on which the certificate is measured.", at_least=1000)
    latent_box: float = _option(1.5, "Half-width of the box that D_z starts from.", above=0.0)
    state_box: float = _option(0.5, "Half-width of the box that D_x starts from.", above=0.0)

    def __post_init__(self) -> None:
        for item in dataclasses.fields(self):
            check = as_count if item.type is int else as_number
            value = check(getattr(self, item.name), item.name, **item.metadata["bound"])
            object.__setattr__(self, item.name, value)
