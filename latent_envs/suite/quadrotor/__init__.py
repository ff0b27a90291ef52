"""A quadrotor in a vertical plane, and its shipped model."""

from pathlib import Path

from latent_envs import registry

registry.add_environment(
    "LatentQuadrotor-v0",
    f"{__name__}.env:LatentQuadrotorEnv",
    f"{__name__}.env:LatentQuadrotorVectorEnv",
)
registry.MODELS["quadrotor"] = Path(__file__).with_name("quadrotor.safetensors")
