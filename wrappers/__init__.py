"""Gymnasium wrappers. Their batched forms have the same names in ``latent_envs.wrappers.vector``."""

from latent_envs.wrappers.filters import LatentCBFFilter, LatentLyapunovFilter
from latent_envs.wrappers.monitor import CertifiedSetMonitor
from latent_envs.wrappers.observation import LatentObservation

__all__ = ["CertifiedSetMonitor", "LatentCBFFilter", "LatentLyapunovFilter", "LatentObservation"]
