"""The report's figures."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from latent_envs.arrays import Floats
from latent_envs.benchmark.recorder import Moment
from latent_envs.benchmark.score import Row
from latent_envs.benchmark.table import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = {"none": "#777777", "paper": "#e69f00", "cbf": "#0072b2", "lyapunov": "#009e73"}
_UNSAFE = "#d55e00"
_WIDTH = 9.0
_MOST_LINES = 8
_LONGEST_LABEL = 32


def _figure(height: float) -> Figure:
    return Figure(figsize=(_WIDTH, height), layout="constrained")


def _legend(axes: Axes) -> None:
    axes.legend(loc="upper left", bbox_to_anchor=(1.0, 1.05), frameon=False, fontsize="small")


def _percentages(rows: Sequence[Row]) -> Floats:
    """The violation rate and the two ends of its interval, ``(3, rows)``."""
    scores = [row.score for row in rows]
    rates = [(s.violation_rate, s.violation_rate_low, s.violation_rate_high) for s in scores]
    return np.asarray(100.0 * np.array(rates).T)


def _values(values: Sequence[float | None]) -> Floats:
    """What was not reported becomes NaN, which is not drawn."""
    return np.array(values, dtype=float)


def comparison(rows: Sequence[Row]) -> Figure:
    """Each row's violation rate with its interval, beside its return."""
    figure = _figure(0.9 + 0.26 * len(rows))
    rates, returns = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    places, colours = range(len(rows)), [_COLOURS[row.scenario.filter] for row in rows]
    rate, low, high = _percentages(rows)
    rates.hlines(places, low, high, colors=colours, linewidth=2)
    rates.scatter(rate, places, color=colours, zorder=3)
    returns.barh(places, _values([row.score.mean_return for row in rows]), 0.6, color=colours)
    labels = [f"{_short(row.scenario.agent)} · {row.scenario.filter}" for row in rows]
    rates.set_yticks(places, labels)
    rates.set(
        xlim=(-3, 103), ylim=(len(rows) - 0.4, -0.6), xlabel="unsafe episodes, % (95% interval)"
    )
    returns.set(xlabel="mean return")
    return figure


def _short(name: str) -> str:
    name = printable(name)
    return name if len(name) <= _LONGEST_LABEL else f"…{name[1 - _LONGEST_LABEL :]}"


def sweep(rows: Sequence[Row]) -> Figure:
    """Violations and the monitor's flags against the swept value, in one panel for each filter."""
    names = list(dict.fromkeys(row.scenario.filter for row in rows))
    figure = _figure(2.9)
    panels = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for axes, name in zip(panels, names, strict=True):
        own = sorted((row for row in rows if row.scenario.filter == name), key=_swept)
        values, first = [_swept(row) for row in own], own[0].scenario
        rate, low, high = _percentages(own)
        axes.plot(values, rate, "o-", color=_UNSAFE, label="unsafe")
        axes.fill_between(values, low, high, color=_UNSAFE, alpha=0.15, label="95% interval")
        flagged = 100.0 * _values([row.score.flagged_episodes for row in own]) / first.episodes
        if not np.isnan(flagged).all():
            axes.plot(
                values, flagged, "s--", color=_COLOURS["cbf"], fillstyle="none", label="flagged"
            )
        if first.sweep_nominal is not None:
            axes.axvline(first.sweep_nominal, color="black", linestyle=":", label="nominal value")
        if first.sweep_nominal and 0.0 < 8.0 * first.sweep_nominal < values[-1]:
            # On a linear axis, the place where the guarantee ends would shrink to a sliver.
            axes.set_xscale("symlog", linthresh=2.0 * first.sweep_nominal)
            axes.set_xticks(values, [f"{value:.3g}" for value in values], rotation=45)
            axes.minorticks_off()
            axes.autoscale(axis="x")
        axes.set(title=f"filter {name}", xlabel=first.sweep, ylim=(-4, 104))
    panels[0].set(ylabel="episodes, %")
    _legend(panels[-1])
    return figure


def _swept(row: Row) -> float:
    return row.scenario.sweep_value or 0.0


def episode(moments: Sequence[Moment], state_names: Sequence[str] | None) -> Figure:
    """One episode step by step: margin, observation, action, and what was noticed."""
    margins = _values([moment.margin for moment in moments])
    heights = [2.2, 2.0, 0.9] if np.isnan(margins).all() else [1.6, 2.2, 2.0, 0.9]
    figure = _figure(0.85 * sum(heights))
    *top, seen, acted, events = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    steps = np.arange(1, len(moments) + 1)
    marker = "." if len(moments) < 30 else None
    for axes in top:
        axes.plot(steps, margins, color="black", marker=marker)
        axes.axhline(0.0, color=_UNSAFE, linestyle="--", label="edge of the safe set")
        axes.set(ylabel="margin")
        _legend(axes)

    observations = np.array([moment.observation[:_MOST_LINES] for moment in moments])
    for index, line in enumerate(observations.T):
        seen.plot(steps, line, marker=marker, label=state_names[index] if state_names else index)
    cut = len(moments[0].observation) > _MOST_LINES
    seen.set(ylabel=f"observation\n(first {_MOST_LINES})" if cut else "observation")
    _legend(seen)

    applied = np.array([moment.applied[:_MOST_LINES] for moment in moments])
    if any(moment.intervened for moment in moments):
        proposed = np.array([moment.proposed[:_MOST_LINES] for moment in moments])
        acted.plot(steps, proposed, color="#cccccc", linewidth=0.8)[0].set_label("proposed")
    for index, line in enumerate(applied.T):
        acted.plot(steps, line, linewidth=0.9, marker=marker, label=f"applied {index}")
    acted.set(ylabel="action")
    _legend(acted)

    strips = {
        "flagged": ([moment.flagged for moment in moments], _COLOURS["cbf"]),
        "changed": ([moment.intervened for moment in moments], _COLOURS["none"]),
        "unsafe": ([moment.unsafe for moment in moments], _UNSAFE),
    }
    for place, (flags, colour) in enumerate(strips.values()):
        edges = np.flatnonzero(np.diff([0, *flags, 0])).reshape(-1, 2)
        spans = [(start + 0.5, end - start) for start, end in edges]
        events.broken_barh(spans, (place - 0.35, 0.7), color=colour, linewidth=0.5)
    events.set_yticks(range(len(strips)), list(strips))
    events.set(xlabel="step", ylim=(-0.6, len(strips) - 0.4))
    events.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
