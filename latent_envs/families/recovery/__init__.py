"""A learned backup policy, and a barrier that marks where it recovers."""

from latent_envs import registry

registry.FAMILIES["recovery"] = f"{__name__}.family:RECOVERY"
for _module, _names in {
    "camera": ("Camera", "Convolutions"),
    "film": ("Film",),
    "model": ("RecoveryModel", "RecoveryBarrier"),
    "network": ("ReluNetwork",),
    "sight": ("Sight",),
}.items():
    for _name in _names:
        registry.CLASSES[_name] = f"{__name__}.{_module}:{_name}"
