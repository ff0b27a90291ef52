"""Stored Gymnasium specs name this module."""

from latent_envs.suite.two_car.scaling import PlanarObservation, PlanarVelocity

__all__ = ["PlanarObservation", "PlanarVelocity"]
