"""Gymnasium environments and latent-space safety filters. Importing registers the environments."""

from pathlib import Path

from latent_envs import envs
from latent_envs.certification import Verdict, certify, measure_conjugacy
from latent_envs.control import FilterResult, SafetyFilter
from latent_envs.data import Trajectories, read_trajectories
from latent_envs.errors import LatentEnvsError
from latent_envs.learning.training import train
from latent_envs.models import Certificate, LatentModel, load_model

# In a checkout, wrappers/ and agents/ lie beside this package and not inside it.
_here = Path(__file__).resolve().parent
if not (_here / "wrappers").is_dir():
    __path__.append(str(_here.parent))

from latent_envs import agents, wrappers  # noqa: E402

__all__ = [
    "Certificate",
    "FilterResult",
    "LatentEnvsError",
    "LatentModel",
    "SafetyFilter",
    "Trajectories",
    "Verdict",
    "agents",
    "certify",
    "envs",
    "load_model",
    "measure_conjugacy",
    "read_trajectories",
    "train",
    "wrappers",
]
