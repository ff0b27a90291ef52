"""Choosing a model's figure, and saving it."""

import io
from typing import TYPE_CHECKING

from latent_envs.arrays import as_count
from latent_envs.errors import InvalidInputError
from latent_envs.extras import require
from latent_envs.files import PathLike, require_writable, write_atomically
from latent_envs.models import LearnedModel, ModelLike, TwoCarModel, load_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")


def draw_model(model: ModelLike, *, seed: int = 0) -> "Figure":
    """The matplotlib figure for a model. ``seed`` picks the start states."""
    model = load_model(model)
    require("matplotlib", "plot")
    from latent_envs.plotting.learned import draw_learned
    from latent_envs.plotting.two_car import draw_two_cars

    seed = as_count(seed, "seed", at_least=0)
    if isinstance(model, TwoCarModel):
        return draw_two_cars(model, seed)
    if isinstance(model, LearnedModel):
        return draw_learned(model, seed)
    raise InvalidInputError(
        f"there is a figure for the two cars and for learned models, not for {model!r}"
    )


def plot_model(model: ModelLike, path: PathLike, *, seed: int = 0) -> None:
    """Write a model's figure, in the format that the file's name asks for."""
    target = require_writable(path)
    kind = target.suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        listed = ", ".join(f".{name}" for name in FORMATS)
        raise InvalidInputError(f"cannot write {target}: its name must end in one of {listed}")
    content = io.BytesIO()
    draw_model(model, seed=seed).savefig(content, format=kind, dpi=110)
    write_atomically(target, content.getvalue())
