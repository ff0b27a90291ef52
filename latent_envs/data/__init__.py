"""Logged runs, read from CSV and ``.npz`` files."""

from latent_envs.data.reader import read_trajectories
from latent_envs.data.trajectories import Trajectories

__all__ = ["Trajectories", "read_trajectories"]
