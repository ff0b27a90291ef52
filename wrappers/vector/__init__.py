"""The wrappers for Gymnasium's vector environments, with the names and options of the single ones.

They work over ``gym.make_vec`` in each of its forms, and in every autoreset mode.
"""

from typing import TYPE_CHECKING

from latent_envs.lazy import lazy_names

if TYPE_CHECKING:
    from latent_envs.suite.two_car.vector_scaling import PlanarObservation, PlanarVelocity
    from latent_envs.wrappers.vector.filters import LatentCBFFilter, LatentLyapunovFilter
    from latent_envs.wrappers.vector.monitor import CertifiedSetMonitor
    from latent_envs.wrappers.vector.observation import LatentObservation
    from latent_envs.wrappers.vector.rollout import RolloutFilter
    from latent_envs.wrappers.vector.safety_gymnasium import SafetyGymnasiumStep
    from latent_envs.wrappers.vector.status_codes import StatusCodes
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
]
