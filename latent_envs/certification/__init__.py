"""Checking certificates: on samples, by conformal calibration, or by proof."""

from typing import TYPE_CHECKING

from latent_envs.lazy import lazy_names

if TYPE_CHECKING:
    from latent_envs.certification.methods import certify
    from latent_envs.families.functions.measure import measure_conjugacy
    from latent_envs.models.grading import Verdict, grade
else:
    __getattr__, __dir__ = lazy_names(__name__)

__all__ = ["Verdict", "certify", "grade", "measure_conjugacy"]
