"""The cartpole, and its shipped models."""

from pathlib import Path

from latent_envs import registry

registry.add_environment(
    "LatentCartpole-v0",
    "latent_envs.envs.cartpole:LatentCartpoleEnv",
    "latent_envs.envs.vector:LatentCartpoleVectorEnv",
)
registry.BENCHMARKED.append("LatentCartpole-v0")
registry.CLASSES["Cartpole"] = f"{__name__}.system:Cartpole"
for _name in ("cartpole-2d", "cartpole-3d", "cartpole-wide"):
    registry.MODELS[_name] = Path(__file__).with_name(f"{_name}.safetensors")
registry.DEFAULT_MODEL = "cartpole-3d"
