"""The two cars: their equations, derived model, filter, attacks and picture."""

from latent_envs import registry

registry.add_environment(
    "LatentTwoCar-v0",
    "latent_envs.envs.two_car:LatentTwoCarEnv",
    "latent_envs.envs.vector:LatentTwoCarVectorEnv",
)
registry.BENCHMARKED.append("LatentTwoCar-v0")
registry.CLASSES["TwoCar"] = f"{__name__}.system:TwoCar"
for _name in ("TwoCarModel", "DiscBarrier"):
    registry.CLASSES[_name] = f"{__name__}.model:{_name}"
registry.CLASSES["SensedDisc"] = f"{__name__}.sensed_claim:SensedDisc"
registry.FAMILIES["two-car"] = f"{__name__}.family:TWO_CAR"
registry.MODELS["two-car"] = f"{__name__}.model:TwoCarModel.derive"
registry.TOOLKITS["LatentTwoCar-v0"] = f"{__name__}.toolkit:TwoCarToolkit"
registry.AGENTS["proportional"] = f"{__name__}.agent:ProportionalAgent"
