"""Gymnasium wrappers. Batched forms have the same names in ``latent_envs.wrappers.vector``."""

from latent_envs.wrappers import vector
from latent_envs.wrappers.filters import LatentCBFFilter, LatentLyapunovFilter
from latent_envs.wrappers.monitor import CertifiedSetMonitor
from latent_envs.wrappers.observation import LatentObservation
from latent_envs.wrappers.planar import PlanarObservation, PlanarVelocity
from latent_envs.wrappers.safety_gymnasium import SafetyGymnasiumStep
from latent_envs.wrappers.sb3 import make_vec_env

__all__ = [
    "CertifiedSetMonitor",
    "LatentCBFFilter",
    "LatentLyapunovFilter",
    "LatentObservation",
    "PlanarObservation",
    "PlanarVelocity",
    "SafetyGymnasiumStep",
    "make_vec_env",
    "vector",
]
