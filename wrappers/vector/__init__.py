"""The wrappers for Gymnasium's vector environments, with the names and options of the single ones.

They work over ``gym.make_vec`` in each of its forms, and in every autoreset mode.
"""

from latent_envs.wrappers.vector.filters import LatentCBFFilter, LatentLyapunovFilter
from latent_envs.wrappers.vector.monitor import CertifiedSetMonitor
from latent_envs.wrappers.vector.observation import LatentObservation
from latent_envs.wrappers.vector.planar import PlanarObservation, PlanarVelocity
from latent_envs.wrappers.vector.safety_gymnasium import SafetyGymnasiumStep

__all__ = [
    "CertifiedSetMonitor",
    "LatentCBFFilter",
    "LatentLyapunovFilter",
    "LatentObservation",
    "PlanarObservation",
    "PlanarVelocity",
    "SafetyGymnasiumStep",
]
