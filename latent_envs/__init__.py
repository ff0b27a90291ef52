"""Gymnasium environments and latent-space safety filters. Importing registers the environments."""

from pathlib import Path
from typing import TYPE_CHECKING

from latent_envs import families, suite  # noqa: F401  They enter their names in the registry.
from latent_envs.lazy import lazy_names

if TYPE_CHECKING:
    from latent_envs import agents, envs, wrappers
    from latent_envs.certification.methods import certify
    from latent_envs.control.safety_filter import FilterResult, SafetyFilter
    from latent_envs.data import Trajectories, read_trajectories
    from latent_envs.errors import LatentEnvsError
    from latent_envs.families.functions.measure import measure_conjugacy
    from latent_envs.learning.training import train
    from latent_envs.models import Certificate, LatentModel, load_model
    from latent_envs.models.grading import Verdict
    from latent_envs.systems import System
else:
    __getattr__, __dir__ = lazy_names(__name__)

__all__ = [
    "Certificate",
    "FilterResult",
    "LatentEnvsError",
    "LatentModel",
    "SafetyFilter",
    "System",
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

# In a checkout, wrappers/ and agents/ lie beside this package and not inside it.
_here = Path(__file__).resolve().parent
if not (_here / "wrappers").is_dir():
    __path__.append(str(_here.parent))
