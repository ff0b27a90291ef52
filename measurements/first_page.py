"""The picture and the animation on the manual's first page, both from real runs.

python measurements/first_page.py docs/images
"""

import argparse
from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyBboxPatch

from latent_envs import load_model
from latent_envs.agents import ProportionalAgent
from latent_envs.wrappers import LatentCBFFilter

START = [10.0, 2.5, 2.5, 0.0, 0.0, 0.0]
STEPS, GAIN = 300, 1.0
RED, PINK, GREEN, MINT, BLUE, GREY = "#c62828", "#f8d7d7", "#00796b", "#dff2ee", "#1565c0", "#555"


def run(env):
    """The states, and for each step whether it was unsafe and whether the filter stepped in."""
    agent, states, infos = ProportionalAgent(env, GAIN), [], [{}]
    state, _ = env.reset(seed=0, options={"state": START})
    for _ in range(STEPS):
        states.append(state)
        state, *_, info = env.step(agent(state))
        infos.append(info)
    marks = [[info.get(key, 0) for info in infos[:-1]] for key in ("cost", "intervened")]
    return np.array(states), *np.array(marks, bool)


def clear(axes, across=(0, 1), up=(0, 1)):
    axes.clear()
    axes.set(xlim=across, ylim=up, aspect="equal")
    axes.axis("off")


def draw_cars(axes, state, radius, colour=BLUE):
    axes.add_patch(Circle(state[3:5], radius, color=PINK))
    axes.plot(0, 0, "*", color="#f9a825", markersize=15)
    for car, shade in ((state[:3], colour), (state[3:], GREY)):
        axes.add_patch(Circle(car[:2], 0.5, color=shade, zorder=3))
        axes.plot(
            *(car[:2, None] + np.outer([np.cos(car[2]), np.sin(car[2])], [0, 0.5])), "w", zorder=4
        )


def arrow(axes, start, change, colour, **options):
    style = {"arrowstyle": "-|>", "color": colour, "lw": 2.2, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", np.add(start, change), start, arrowprops=style, **options)


def draw_overview(model, states, radius):
    """The four parts, at a step of the filtered run on which the filter steps in."""
    state, following = states[:2]
    latent = model.encode(state)
    figure = Figure(figsize=(11, 3.7))
    figure.subplots_adjust(0.01, 0.22, 0.99, 0.88, wspace=0.22)
    panels = world, encoder, barrier, shield = figure.subplots(1, 4)
    clear(world, (-4, 8), (-6, 6))
    draw_cars(world, state, radius)
    world.text(state[3], -2.5, "too close", color=RED, ha="center")
    clear(encoder)
    encoder.add_patch(FancyBboxPatch((0.42, 0.42), 0.18, 0.16, "round,pad=0.03", color=GREEN))
    encoder.text(0.51, 0.5, "E", color="w", size=18, ha="center", va="center", style="italic")
    for at, name, values in ((0.12, "x", state), (0.88, "z", latent)):
        numbers = "\n".join(f"{value:4.1f}" for value in values)
        box = {"boxstyle": "round", "color": "#eee"}
        encoder.text(at, 0.5, numbers, ha="center", va="center", family="monospace", bbox=box)
        encoder.text(at, 0.82, name, ha="center", size=13, style="italic")
    for at in (0.25, 0.64):
        arrow(encoder, (at, 0.5), (0.12, 0), GREY)
    point, edge = latent[:2], radius - model.certificate.invariant_level
    for axes, middle, half in (
        (barrier, np.zeros(2), 7),
        (shield, point + np.array([-1.2, 0.0]), 3),
    ):
        clear(axes, *(middle[:, None] + [-half, half]))
        axes.add_patch(Circle((0, 0), 99, color=MINT))
        axes.add_patch(Circle((0, 0), edge, facecolor=PINK, edgecolor=GREEN, lw=2))
        axes.plot(*point, "o", color=BLUE, markersize=9, zorder=5)
    barrier.text(0, 0, "h(z) < 0", color=RED, ha="center", va="center")
    barrier.text(-6.5, -6.4, "h(z) ≥ 0", color=GREEN)
    # Both velocities are relative to the other car, as z is.
    sent = (model.encode(following) - latent)[:2] / model.dt
    proposed = -GAIN * state[:2] - [model.system.other_speed, 0.0]
    for velocity, name, colour in ((proposed, "proposed", RED), (sent, "applied", GREEN)):
        change = 2.0 * velocity / np.linalg.norm(velocity)
        arrow(shield, point, change, colour)
        side = "right" if name == "proposed" else "left"
        shield.text(*(point + 1.05 * change), f"  {name} ", color=colour, ha=side, va="center")
    texts = {
        "1. State": "The blue robot must keep\nits distance from the grey car.",
        "2. Encoder": "The state x shrinks to z, the few\nnumbers that matter for safety.",
        "3. Barrier": "A function h of z is negative\nwherever z must not go.",
        "4. Filter": "The action is changed as little\nas it takes to keep h(z) ≥ 0.",
    }
    for axes, (title, text) in zip(panels, texts.items(), strict=True):
        axes.set_title(title, weight="bold", size=13)
        axes.text(0.5, -0.06, text, transform=axes.transAxes, ha="center", va="top", size=10.5)
        if axes is not shield:
            arrow(axes, (1.05, 0.5), (0.13, 0), "#999", xycoords="axes fraction")
    return figure


def animate(runs, radius, path):
    figure = Figure(figsize=(9, 4))
    figure.subplots_adjust(0.01, 0.08, 0.99, 0.92, wspace=0.04)
    panels, writer = figure.subplots(1, 2), PillowWriter(fps=12)
    with writer.saving(figure, path, dpi=90):
        for step in range(0, STEPS, 5):
            for axes, (title, (states, unsafe, changed)) in zip(panels, runs.items(), strict=True):
                clear(axes, (-5, 11), (-5.2, 6.2))
                draw_cars(axes, states[step], radius, RED if unsafe[step] else BLUE)
                trail = np.where(unsafe, RED, np.where(changed, GREEN, BLUE))
                recent = slice(max(step - 40, 0), step + 1)
                axes.scatter(*states[recent, :2].T, s=6, c=trail[recent], zorder=2)
                axes.set_title(title, weight="bold")
                count = unsafe[: step + 1].sum()
                axes.text(
                    3, -5.9, f"unsafe steps: {count}", ha="center", color=RED if count else GREY
                )
            writer.grab_frame()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder, model = parser.parse_args().folder, load_model("two-car")
    env = gym.make("LatentTwoCar-v0", disturbance="none")
    plain, filtered = run(env), run(LatentCBFFilter(env))
    radius = model.system.safe_distance
    draw_overview(model, filtered[0][90:], radius).savefig(folder / "overview.png", dpi=130)
    animate({"Without a filter": plain, "With the filter": filtered}, radius, folder / "robot.gif")
