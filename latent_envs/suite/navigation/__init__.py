"""A point robot with inertia that drives to goals among hazards."""

from latent_envs import registry

registry.add_environment(
    "LatentNavigation-v0",
    f"{__name__}.env:LatentNavigationEnv",
    f"{__name__}.env:LatentNavigationVectorEnv",
)
registry.CLASSES["Navigation"] = f"{__name__}.system:Navigation"
registry.AGENTS["seek-goal"] = f"{__name__}.agents:goal_seeker"
