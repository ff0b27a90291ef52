"""The paper's figures, for any model that has them. Drawing needs the ``plot`` extra."""

from latent_envs.plotting.figures import draw_model, plot_model

__all__ = ["draw_model", "plot_model"]
