"""Gymnasium wrappers. Batched forms have the same names in ``latent_envs.wrappers.vector``."""

from typing import TYPE_CHECKING

from latent_envs.lazy import lazy_names

if TYPE_CHECKING:
    from latent_envs.suite.two_car.scaling import PlanarObservation, PlanarVelocity
    from latent_envs.wrappers import vector
    from latent_envs.wrappers.filters import LatentCBFFilter, LatentLyapunovFilter
    from latent_envs.wrappers.monitor import CertifiedSetMonitor
    from latent_envs.wrappers.observation import LatentObservation
    from latent_envs.wrappers.rollout import RolloutFilter
    from latent_envs.wrappers.safety_gymnasium import SafetyGymnasiumStep
    from latent_envs.wrappers.sb3 import make_vec_env
    from latent_envs.wrappers.status_codes import StatusCodes
else:
    __getattr__, __dir__ = lazy_names(__name__)

__all__ = [
    "CertifiedSetMonitor",
    "LatentCBFFilter",
    "LatentLyapunovFilter",
    "LatentObservation",
    "PlanarObservation",
    "PlanarVelocity",
    "RolloutFilter",
    "SafetyGymnasiumStep",
    "StatusCodes",
    "make_vec_env",
    "vector",
]
