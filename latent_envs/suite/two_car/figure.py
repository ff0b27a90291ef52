"""The two cars' figure: the latent path, both cars' paths, and the inputs."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from latent_envs.arrays import Floats
from latent_envs.suite.two_car.agent import ProportionalAgent
from latent_envs.suite.two_car.model import TwoCarModel
from latent_envs.wrappers import LatentCBFFilter

_SECONDS, _MOST_STEPS = 6.0, 20_000


def filtered_run(model: TwoCarModel, seed: int) -> tuple[Floats, Floats, Floats]:
    """Times, states and applied inputs of the proportional agent behind the filter."""
    env, dt = LatentCBFFilter(model.system.make_env(), model), model.system.dt
    observation, info = env.reset(seed=seed)
    agent, states, inputs = ProportionalAgent(env), [info["state"]], []
    for _ in range(int(np.clip(_SECONDS / dt, 2, _MOST_STEPS))):
        observation, _, _, _, info = env.step(agent(observation))
        states.append(info["state"])
        inputs.append(info["applied_action"])
    return dt * np.arange(len(states), dtype=np.float64), np.array(states), np.array(inputs)


def _timed_path(axes: Axes, points: Floats, times: Floats, width: float) -> LineCollection:
    segments = list(np.stack([points[:-1], points[1:]], axis=1))
    lines = LineCollection(segments, array=times[:-1], linewidths=width, capstyle="round")
    axes.add_collection(lines)
    axes.set_aspect("equal", anchor="S")
    return lines


def draw_two_cars(model: TwoCarModel, seed: int) -> Figure:
    times, states, inputs = filtered_run(model, seed)
    safe = model.system.safe_distance
    barrier = model.certificate.details["barrier_radius"]
    figure = Figure(figsize=(12.5, 5.0), layout="constrained")
    latent, true, wheels = figure.subplots(1, 3)

    latent.add_patch(Circle((0, 0), barrier, color="0.85", label=f"φ < 0: {barrier:.3g} m"))
    latent.add_patch(Circle((0, 0), safe, color="#a6e3ec", label=f"unsafe: {safe:g} m"))
    _timed_path(latent, model.encode_rows(states)[:, :2], times, 3.0)
    latent.set(title="Latent path, z = p₁ − p₂", xlabel="z₁ (m)", ylabel="z₂ (m)")

    distances = model.system.margin(states) + safe
    nearest = states[distances.argmin()]
    label = f"unsafe when closest ({distances.min():.2f} m)"
    true.add_patch(Circle(tuple(nearest[3:5]), safe, color="#a6e3ec", alpha=0.5, label=label))
    lines = _timed_path(true, states[:, :2], times, 3.0)
    _timed_path(true, states[:, 3:5], times, 1.5)
    true.plot(*states[0, :2], "o", color="k", label="car 1 starts")
    true.plot(0.0, 0.0, "*", color="#d55e00", markersize=12, label="goal; car 2 starts")
    true.set(title="True paths", xlabel="x (m)", ylabel="y (m)")
    figure.colorbar(lines, ax=true, label="time (s)")

    for name, column in zip(("u₁", "u₂", "u₃"), inputs.T, strict=True):
        wheels.stairs(column, times, baseline=None, label=name, linewidth=1.5)
    wheels.set(title="Filtered inputs", xlabel="time (s)", ylabel="wheel input")
    for axes in (latent, true, wheels):
        axes.autoscale_view()
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), frameon=False)
    return figure
