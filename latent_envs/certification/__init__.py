"""Checking certificates: on samples, by conformal calibration, or by proof."""

from latent_envs.certification.measure import measure_conjugacy
from latent_envs.certification.methods import certify
from latent_envs.certification.verdict import Verdict

__all__ = ["Verdict", "certify", "measure_conjugacy"]
