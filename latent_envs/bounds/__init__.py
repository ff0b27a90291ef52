"""Carrying a guarantee from latent space to the true system, for any system."""

from latent_envs.bounds.conformal import conformal_bound, episodes_needed
from latent_envs.bounds.conjugacy import (
    backward_continuous_error,
    backward_discrete_error,
    decoder_continuous_error,
    decoder_discrete_error,
    forward_continuous_error,
    forward_discrete_error,
    value_residual,
)
from latent_envs.bounds.safety import Separation, check_separation
from latent_envs.bounds.search import WorstCase, worst_case
from latent_envs.bounds.slopes import jacobians, lipschitz_constant, segment_points
from latent_envs.bounds.transfer import (
    BarrierTransfer,
    LyapunovTransfer,
    barrier_transfer,
    direct_transfer,
    kappa_inverse,
    lyapunov_transfer,
    square_root_transfer,
)

__all__ = [
    "BarrierTransfer",
    "LyapunovTransfer",
    "Separation",
    "WorstCase",
    "backward_continuous_error",
    "backward_discrete_error",
    "barrier_transfer",
    "check_separation",
    "conformal_bound",
    "decoder_continuous_error",
    "decoder_discrete_error",
    "direct_transfer",
    "episodes_needed",
    "forward_continuous_error",
    "forward_discrete_error",
    "jacobians",
    "kappa_inverse",
    "lipschitz_constant",
    "lyapunov_transfer",
    "segment_points",
    "square_root_transfer",
    "value_residual",
    "worst_case",
]
