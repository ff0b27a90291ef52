"""A car of constant speed beside a round obstacle."""

from latent_envs import registry

registry.add_environment(
    "LatentDubins-v0",
    f"{__name__}.env:LatentDubinsEnv",
    f"{__name__}.env:LatentDubinsVectorEnv",
    steps=200,
)
registry.CLASSES["Dubins"] = f"{__name__}.system:Dubins"
registry.AGENTS["seek-origin"] = f"{__name__}.agents:origin_seeker"
