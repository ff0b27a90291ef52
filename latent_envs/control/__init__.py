"""Filters, run-time checks and controllers, on plain arrays."""

from latent_envs.control.lqr import discrete_lqr
from latent_envs.control.safety_filter import FilterResult, SafetyFilter

__all__ = ["FilterResult", "SafetyFilter", "discrete_lqr"]
