"""``latent-envs plot``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from latent_envs.plotting import plot_model


def plot(
    model: Annotated[str, Argument(help="A shipped name or a model file.")],
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A .png, .pdf, .svg or .jpg file; by default the model's name with .png.",
            show_default=False,
        ),
    ] = None,
    seed: Annotated[int, Option(metavar="S", help="Picks the start states.")] = 0,
) -> None:
    """Draw the paper's figure for a model."""
    target = out or Path(f"{Path(model).stem or 'model'}.png")
    plot_model(model, target, seed=seed)
    print(f"wrote {target}")
