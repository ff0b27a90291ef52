"""A folder for each kind of model. Importing one only enters its names in the registry."""

from latent_envs.families import functions, linear, neural, recovery, sensed  # noqa: F401
