"""Filters, run-time checks and controllers, on plain arrays."""

from typing import TYPE_CHECKING

from latent_envs.lazy import lazy_names

if TYPE_CHECKING:
    from latent_envs.control.continuous import argmin_action, sontag_action
    from latent_envs.control.lqr import discrete_lqr
    from latent_envs.control.safety_filter import FilterResult, SafetyFilter
else:
    __getattr__, __dir__ = lazy_names(__name__)

__all__ = ["FilterResult", "SafetyFilter", "argmin_action", "discrete_lqr", "sontag_action"]
