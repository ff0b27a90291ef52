"""Models made of a user's own functions."""

from latent_envs import registry

registry.FAMILIES["functions"] = f"{__name__}.family:FUNCTIONS"
for _name in ("TracedModel", "TracedScalars", "UserCertificate"):
    registry.CLASSES[_name] = f"{__name__}.traced:{_name}"
