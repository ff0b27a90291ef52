"""Choosing a model's figure, and saving it."""

import io
from typing import TYPE_CHECKING

from latent_envs.arrays import as_count
from latent_envs.errors import InvalidInputError
from latent_envs.extras import require
from latent_envs.files import PathLike, require_writable, write_atomically
from latent_envs.models import LearnedModel, ModelLike, load_model
from latent_envs.models.family import family_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")


def draw_model(model: ModelLike, *, seed: int = 0) -> "Figure":
    """The matplotlib figure for a model. ``seed`` picks the start states.

    Args:
        model: A shipped model's name, a path or a ``LatentModel``.
        seed: Picks the start states of the runs.
    """
    model = load_model(model)
    require("matplotlib", "plot")
    from latent_envs.plotting.learned import draw_learned

    seed = as_count(seed, "seed", at_least=0)
    if figure := family_of(model).draw(model, seed):
        return figure
    if not isinstance(model, LearnedModel):
        raise InvalidInputError(f"there is a figure for learned models, and none for {model!r}")
    return draw_learned(model, seed)


def plot_model(model: ModelLike, path: PathLike, *, seed: int = 0) -> None:
    """Write a model's figure, in the format that the file's name asks for.

    Args:
        model: A shipped model's name, a path or a ``LatentModel``.
        path: The file to write: PNG, PDF, SVG or JPEG.
        seed: Picks the start states of the runs.
    """
    target = require_writable(path)
    kind = target.suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        listed = ", ".join(f".{name}" for name in FORMATS)
        raise InvalidInputError(f"cannot write {target}: its name must end in one of {listed}")
    content = io.BytesIO()
    draw_model(model, seed=seed).savefig(content, format=kind, dpi=110)
    write_atomically(target, content.getvalue())
