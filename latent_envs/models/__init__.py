"""Latent models, their certificates and their files.

Importing a model's module is what lets a file name its classes, so each is imported here.
"""

from latent_envs.models.certificate import Certificate, ConformalBound
from latent_envs.models.learned import LearnedModel
from latent_envs.models.linear import LinearModel
from latent_envs.models.model import LatentModel
from latent_envs.models.neural import NeuralModel
from latent_envs.models.storage import ModelLike, load_model
from latent_envs.models.two_car import TwoCarModel

__all__ = [
    "Certificate",
    "ConformalBound",
    "LatentModel",
    "LearnedModel",
    "LinearModel",
    "ModelLike",
    "NeuralModel",
    "TwoCarModel",
    "load_model",
]
