"""Slices of a sensed model's three sets."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from latent_envs.families.sensed.claims import SensedLoop
from latent_envs.families.sensed.model import SensedModel

_GRID = 161
_SETS = {
    "outer set: kept safe": "#f6d9a8",
    "certified measurements": "#8fc1de",
    "inner set: always recognised": "#2f6f9f",
}


def draw_sets(model: SensedModel) -> Figure:
    """Each slice goes through the operating point, with resting actions in flight."""
    loop = SensedLoop(model, model.certificate)
    barrier, seen, names = loop.barrier, loop.system.watched, loop.system.state_names
    pairs = [(seen[i], seen[min(i + 1, len(seen) - 1)]) for i in range(0, len(seen), 2)][:4]
    figure = Figure(figsize=(max(7.5, 4.6 * len(pairs)), 4.6), layout="constrained")
    panels = figure.subplots(1, len(pairs), squeeze=False)[0]
    for axes, (first, second) in zip(panels, pairs, strict=True):
        # A coordinate with no partner is drawn as a band.
        x, y = np.meshgrid(
            *(np.linspace(loop.low[i], loop.high[i], _GRID) for i in (first, second))
        )
        states = np.tile(model.operating_state, (x.size, 1))
        states[:, second], states[:, first] = y.ravel(), x.ravel()
        normals = (
            barrier.normals / np.array([barrier.outer, barrier.outer**0, barrier.inner])[..., None]
        )
        for faces, colour in zip(normals, _SETS.values(), strict=True):
            rows = np.array_split(model.encode_rows(states), _GRID)
            gauges = np.array([(row @ faces.T).max(axis=1) for row in rows])
            axes.contourf(x, y, gauges, levels=[-np.inf, 1.0], colors=[colour])
        axes.set(xlabel=names[first], ylabel=names[second] * (first != second))
        axes.get_yaxis().set_visible(first != second)
    handles = [Patch(color=colour, label=label) for label, colour in _SETS.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(f"The sets for {model.task.sensing} (certificate: {model.certificate.grade})")
    return figure
