"""Latent models, their certificates, their families and their files."""

from typing import TYPE_CHECKING

from latent_envs.lazy import lazy_names

if TYPE_CHECKING:
    from latent_envs.families.linear.model import LinearModel
    from latent_envs.families.neural.model import NeuralModel
    from latent_envs.models.certificate import Certificate, ConformalBound, LatentFunction
    from latent_envs.models.family import Evidence, Family
    from latent_envs.models.learned import LearnedModel
    from latent_envs.models.model import LatentModel
    from latent_envs.models.polytope import Polytope
    from latent_envs.models.storage import ModelLike, load_model
    from latent_envs.serialise import stored
    from latent_envs.suite.two_car.model import TwoCarModel
else:
    __getattr__, __dir__ = lazy_names(__name__)

__all__ = [
    "Certificate",
    "ConformalBound",
    "Evidence",
    "Family",
    "LatentFunction",
    "LatentModel",
    "LearnedModel",
    "LinearModel",
    "ModelLike",
    "NeuralModel",
    "Polytope",
    "TwoCarModel",
    "load_model",
    "stored",
]
