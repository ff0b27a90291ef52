"""The paper's architecture: tanh networks, latent LQR and a neural Lyapunov function."""

from latent_envs import registry

registry.FAMILIES["paper"] = f"{__name__}.family:PAPER"
for _name in ("Network", "NeuralModel", "NeuralLyapunov"):
    registry.CLASSES[_name] = f"{__name__}.model:{_name}"
