"""A linear model of a system's equations that allows for its sensor error and its delay."""

from latent_envs import registry

registry.FAMILIES["sensed"] = f"{__name__}.family:SENSED"
for _name in ("SensedModel", "NestedBarrier"):
    registry.CLASSES[_name] = f"{__name__}.model:{_name}"
