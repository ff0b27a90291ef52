"""The figure of a recovery model: a run with its pictures, or else slices of its barrier."""

from typing import Any

import numpy as np
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from latent_envs.arrays import Floats
from latent_envs.families.recovery.film import Film
from latent_envs.families.recovery.model import RecoveryBarrier, RecoveryModel

# A slice reaches this many standard deviations to each side.
_REACH, _POINTS, _PANELS = 3.0, 121, 3
_EDGES: tuple[tuple[str, Any], ...] = (
    ("edge of the certified set", "-"),
    ("where the filter steps in", "--"),
)


def _telling_pairs(model: RecoveryModel, seed: int) -> list[tuple[int, int]]:
    """Pairs of the coordinates on which the barrier depends most."""
    (centre, spread), size = model.scaling, model.state_size
    states, others = centre + spread * np.random.default_rng(seed).normal(size=(2, 200, size))
    values = model.encode_rows(states)[:, 0]
    effects = [
        np.abs(model.encode_rows(np.where(swapped, others, states))[:, 0] - values).mean()
        for swapped in np.eye(size, dtype=bool)
    ]
    first, *rest = np.argsort(effects)[::-1].tolist()
    return [(min(first, other), max(first, other)) for other in rest[:_PANELS] or [first]]


def _axis(model: RecoveryModel, index: int) -> Floats:
    centre, spread = model.scaling[:, index]
    return np.asarray(centre + spread * np.linspace(-_REACH, _REACH, _POINTS))


def _label(model: RecoveryModel, index: int) -> str:
    name, memory = "observation" if model.sight is None else "feature", model.memory
    if memory is None or index < memory.size:
        return f"{name}[{index}]"
    age, entry = divmod(index, memory.size)
    if age < memory.history:
        return f"change of {name}[{entry}] in step t − {age}"
    age, entry = divmod(memory.full_size - 1 - index, model.action_size)
    return f"action[{model.action_size - 1 - entry}] in step t − {age + 1}"


def draw_recovery(model: RecoveryModel, seed: int) -> Figure:
    certificate = model.certificate
    assert isinstance(certificate.function, RecoveryBarrier)
    levels = certificate.invariant_level, certificate.function.margin
    if model.film is None:
        return _draw_slices(model, levels, seed)
    figure = _draw_film(model.film, levels)
    figure.suptitle(f"{model.task.env_id or 'A run'}: what the model sees, under attack")
    return figure


def _draw_film(film: Film, levels: tuple[float, float]) -> Figure:
    figure = Figure(figsize=(12.0, 5.2), layout="constrained")
    grid = figure.add_gridspec(2, len(film.moments), height_ratios=(1.0, 1.8))
    for place, (moment, picture) in enumerate(zip(film.moments, film.pictures, strict=True)):
        axes = figure.add_subplot(grid[0, place])
        shown = picture if picture.shape[2] == 3 else picture.mean(axis=2)
        axes.imshow(shown, cmap="gray", vmin=0, vmax=255)
        axes.set(title=f"step {moment}", xticks=[], yticks=[])
    axes, (changed,) = figure.add_subplot(grid[1, :]), film.intervened.nonzero()
    axes.plot(film.values, color="tab:blue", label="barrier")
    axes.plot(changed, film.values[changed], "o", color="tab:red", ms=4, label="intervention")
    for level, (name, style) in zip(levels, _EDGES, strict=True):
        axes.axhline(level, color="k", linestyle=style, label=name)
    axes.set(xlabel="step", ylabel="log-odds that the backup recovers", xticks=film.moments)
    axes.grid(axis="x")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw_slices(model: RecoveryModel, levels: tuple[float, float], seed: int) -> Figure:
    pairs = _telling_pairs(model, seed)
    figure = Figure(figsize=(1.5 + 3.8 * len(pairs), 4.4), layout="constrained")
    panels = figure.subplots(1, len(pairs), squeeze=False)[0]
    for axes, (across, up) in zip(panels, pairs, strict=True):
        states = np.tile(model.scaling[0], (_POINTS, _POINTS, 1))
        xs, ys = _axis(model, across), _axis(model, up)
        states[..., up], states[..., across] = ys[:, None], xs
        values = model.encode_rows(states.reshape(-1, model.state_size))[:, 0].reshape(_POINTS, -1)
        norm = TwoSlopeNorm(levels[0], levels[0] - 8.0, levels[0] + 14.0)
        mesh = axes.pcolormesh(xs, ys, values, cmap="RdBu", norm=norm, rasterized=True)
        for level, (_, style) in zip(levels, _EDGES, strict=True):
            if values.min() < level < values.max():
                axes.contour(xs, ys, values, [level], colors="k", linestyles=style)
        axes.set(xlabel=_label(model, across), ylabel=_label(model, up) * (up != across))
    figure.colorbar(mesh, ax=panels, label="barrier: log-odds that the backup recovers")
    lines = [Line2D([], [], color="k", linestyle=style, label=name) for name, style in _EDGES]
    figure.legend(handles=lines, loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle(f"{model.task.env_id or 'The barrier'}: other entries at their mean")
    return figure
