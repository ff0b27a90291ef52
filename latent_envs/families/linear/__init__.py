"""A linear encoder, linear latent dynamics, and a polytope barrier or a quadratic V."""

from latent_envs import registry

registry.FAMILIES["linear"] = f"{__name__}.family:LINEAR"
registry.FAMILIES["widest"] = f"{__name__}.family:WIDEST"
for _name in ("LinearModel", "PolytopeBarrier", "QuadraticLyapunov"):
    registry.CLASSES[_name] = f"{__name__}.model:{_name}"
