"""A folder for each built-in system. Importing one only enters its names in the registries."""

# This is the order of the benchmark's rows.
from latent_envs.suite import two_car, cartpole, dubins, moved, navigation, quadrotor  # noqa: F401, I001
from latent_envs import registry

# A user's own equations have one environment between them, which takes the system as an argument.
registry.add_environment(
    "LatentEquations-v0",
    "latent_envs.envs.traced:TracedEnv",
    "latent_envs.envs.traced:TracedVectorEnv",
)
registry.BUILDERS["equations"] = "latent_envs.systems.building:build_system"
registry.CLASSES["Graph"] = "latent_envs.tracing.graph:Graph"
registry.CLASSES["TracedSystem"] = "latent_envs.systems.traced:TracedSystem"
