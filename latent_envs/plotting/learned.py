"""A learned model's figure: two slices of the state space, the latent space, and V over time."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from latent_envs.arrays import Floats
from latent_envs.models import Certificate, LearnedModel
from latent_envs.plotting.runs import Runs, closed_loop_runs

_GRID = 161
_RUN: dict[str, Any] = {"color": "#0072b2", "linewidth": 0.9}
_BLIND, _OUTSIDE = "#d7191c", "0.55"
# How slowly E must change along a direction, beside the fastest, for it to be drawn as E⁻¹(0).
_NEARLY_BLIND = 0.05


class Level(NamedTuple):
    value: float
    label: str
    style: Literal["solid", "dotted", "dashed"]


def levels_of(certificate: Certificate) -> list[Level]:
    if certificate.kind == "barrier":
        return [Level(certificate.invariant_level, "invariant level", "solid")]
    levels = [
        Level(certificate.invariant_level, "invariant level α₀", "solid"),
        Level(certificate.attractive_level, "attractive level c", "dotted"),
    ]
    direct = certificate.details.get("direct_bound")
    if isinstance(direct, float):
        levels.append(Level(direct, "direct bound max|R|/(1 − ρ)", "dashed"))
    return [level for level in levels if 0.0 < level.value < np.inf]


def _plane(centre: Floats, pair: tuple[int, int], low: Floats, high: Floats) -> Floats:
    """Points ``(grid, grid, size)`` that differ from ``centre`` in two coordinates."""
    points = np.tile(centre, (_GRID, _GRID, 1))
    ticks = (np.linspace(low[index], high[index], _GRID) for index in pair)
    points[..., pair[0]], points[..., pair[1]] = np.meshgrid(*ticks)
    return points


def _on(points: Floats, function: Callable[[Floats], Any]) -> Floats:
    return np.asarray(function(points.reshape(-1, points.shape[-1])), float).reshape(_GRID, _GRID)


def _level_sets(
    axes: Axes, points: Floats, pair: tuple[int, int], values: Floats, certificate: Certificate
) -> None:
    x, y = points[..., pair[0]], points[..., pair[1]]
    # Lighter is safer. V is shaded by its root, which grows like a distance.
    shade = -values if certificate.kind == "barrier" else np.sqrt(np.maximum(values, 0.0))
    axes.contourf(x, y, shade, levels=14, cmap="YlOrBr", alpha=0.45)
    for value, _, style in levels_of(certificate):
        if values.min() < value < values.max():
            axes.contour(x, y, values, levels=[value], colors="k", linestyles=style, linewidths=1.3)
    axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))


def _draw_runs(axes: Axes, paths: Floats, pair: tuple[int, int]) -> None:
    axes.plot(paths[..., pair[0]], paths[..., pair[1]], **_RUN)
    axes.plot(paths[0, :, pair[0]], paths[0, :, pair[1]], "o", markersize=3, **_RUN)


def _slice(
    axes: Axes, model: LearnedModel, certificate: Certificate, runs: Runs, pair: tuple[int, int]
) -> None:
    centre, room = model.operating_state, 0.06 * (runs.high - runs.low)
    points = _plane(centre, pair, runs.low - room, runs.high + room)
    _level_sets(axes, points, pair, _on(points, certificate.value), certificate)
    if certificate.domain is not None:
        inside, grid = (
            _on(points, certificate.domain.contains),
            np.moveaxis(points[..., pair], 2, 0),
        )
        axes.contourf(*grid, inside, levels=[-1.0, 0.5], colors=_OUTSIDE, alpha=0.35)
    # A slice meets E⁻¹(0) in a line only if E is blind along some direction in it.
    nudges = 1e-5 * np.diag(room)[list(pair)]
    slopes = model.encode_rows(centre + nudges) - model.encode_rows(centre - nudges)
    gains, directions = np.linalg.eigh(slopes @ slopes.T)
    if gains[0] < _NEARLY_BLIND**2 * gains[1]:
        through = centre[list(pair)]
        towards = through + directions[:, 0] * room[list(pair)]
        axes.axline(tuple(through), tuple(towards), color=_BLIND, linewidth=1.0, label="E(x) ≈ 0")
    names = [f"x[{index}]" for index in range(model.state_size)]
    names = names if model.system is None else list(model.system.state_names)
    first, second = names[pair[0]], names[pair[1]]
    axes.set(title=f"The ({first}, {second}) slice", xlabel=first, ylabel=second)


def _latent_space(axes: Axes, model: LearnedModel, certificate: Certificate, runs: Runs) -> None:
    reach = 1.7 * np.maximum(np.abs(runs.latents).max(axis=(0, 1)), 1e-9)
    if model.latent_size == 1:
        line = np.linspace(-reach, reach, _GRID)
        axes.plot(line, certificate.function(line), color="#cc7722")
        _draw_levels(axes, certificate)
        axes.set(title="Latent space", xlabel="z", ylabel=_symbol(certificate))
        return
    points = _plane(np.zeros(model.latent_size), (0, 1), -reach, reach)
    _level_sets(axes, points, (0, 1), _on(points, certificate.function), certificate)
    _draw_runs(axes, runs.latents, (0, 1))
    title = "Latent space" if model.latent_size == 2 else "The (z₁, z₂) slice of latent space"
    axes.set(title=title, xlabel="z₁", ylabel="z₂")
    axes.locator_params(nbins=6)


def _symbol(certificate: Certificate) -> str:
    return "h" if certificate.kind == "barrier" else "V"


def _draw_levels(axes: Axes, certificate: Certificate) -> None:
    for value, _, style in levels_of(certificate):
        axes.axhline(value, color="k", linestyle=style, linewidth=1.3)


def _over_time(axes: Axes, certificate: Certificate, runs: Runs) -> None:
    values = np.array([certificate.function(latents) for latents in runs.latents])
    axes.plot(values, **_RUN)
    _draw_levels(axes, certificate)
    if certificate.kind == "lyapunov" and values.max() > 0.0:
        axes.set_yscale("log")
        top = max([values.max(), *(level.value for level in levels_of(certificate))])
        axes.set_ylim(max(values.min() / 2.0, 1e-6 * values.max()), 2.0 * top)
    axes.set(title="Along the runs", xlabel="step", ylabel=_symbol(certificate))


def _legend(figure: Figure, certificate: Certificate, runs: Runs, *, slices: bool) -> None:
    subject = "true system" if runs.on_true_system else "latent model"
    handles: list[Any] = [Line2D([], [], label=f"{subject} under latent LQR, projected", **_RUN)]
    for value, label, style in levels_of(certificate):
        handles.append(Line2D([], [], color="k", linestyle=style, label=f"{label} = {value:.3g}"))
    handles += [line for axes in figure.axes for line in axes.get_legend_handles_labels()[0]][:1]
    if slices and certificate.domain is not None:
        handles.append(Patch(color=_OUTSIDE, alpha=0.35, label="outside the domain"))
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)


def draw_learned(model: LearnedModel, seed: int) -> Figure:
    """Level sets of the Lyapunov function, or of the barrier if the model has only that."""
    certificate = model.certificates.get("lyapunov") or model.certificate
    size = model.state_size
    # With positions and speeds in turn: the last such pair, and the first and last position.
    pairs = [(size - 2, size - 1), (0, size - 2)][: min(size - 1, 2)]
    runs = closed_loop_runs(model, certificate, pairs[-1] if pairs else (0,), seed)
    count = len(pairs) + 2
    figure = Figure(figsize=(10.0, 8.4) if count == 4 else (4.6 * count, 4.8), layout="constrained")
    panels = figure.subplots(*((2, 2) if count == 4 else (1, count)), squeeze=False).ravel()
    for axes, pair in zip(panels, pairs, strict=False):
        _slice(axes, model, certificate, runs, pair)
    if pairs:
        _draw_runs(panels[len(pairs) - 1], runs.states, pairs[-1])
    _latent_space(panels[-2], model, certificate, runs)
    _over_time(panels[-1], certificate, runs)
    _legend(figure, certificate, runs, slices=bool(pairs))
    standing = "vacuous" if certificate.vacuous else certificate.grade
    figure.suptitle(f"Level sets of {_symbol(certificate)}∘E (certificate: {standing})")
    return figure
