"""Encloses the exact solution of ẋ = f(x, held) over one step, for the prover.

The step is cut into pieces of length h. In each piece, from x:

1. If |f| ≤ S on the box x ± h·S, the solution exists and stays in that box. S is a guess, and
   this is a condition that the prover must show.
2. So it stays in the tube T = x + [0, h]·f(box).
3. x(τ) = x + τ·f(x) + τ²/2·g, where g is a mean of (∂f/∂x)·f along the way, and so lies in
   (∂f/∂x)(T)·f(T). That needs only a Lipschitz f: corners are allowed.
4. This parabola stays between x, x + h/2·f(x) and its end.

A Runge–Kutta step is x + h·k₁ + h²/6·Σⱼ Jⱼ·kⱼ, where k₁, k₂ and k₃ are values of f in T, and each
Jⱼ is a mean of ∂f/∂x in T. So the same bounds hold for the environment's integrator.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.tracing.calculus import directional
from latent_envs.tracing.graph import Graph
from latent_envs.tracing.symbolic import on_symbols


class Flow(NamedTuple):
    """Lists of symbols. They bound the solution only where every condition is at least 0."""

    corners: list[list[Any]]  # each coordinate stays between its values at these; the last ends it
    tubes: list[list[Any]]  # at each instant, the state is in one of these
    moves: list[list[Any]]  # from the start of its piece to each corner but the first
    conditions: list[Any]


def enclose_flow(
    rate: Graph, state: Sequence[Any], held: Sequence[Any], span: float, pieces: int, speeds: Floats
) -> Flow:
    """``rate`` takes the state and then the ``held`` values. ``speeds`` is the guess S."""
    turn, h, x = directional(rate, len(state)), span / pieces, list(state)
    flow, limits = Flow([x], [], [], []), speeds.tolist()
    for _ in range(pieces):
        box = [item.give_or_take(h * limit) for item, limit in zip(x, limits, strict=True)]
        rough = on_symbols(rate, [*box, *held])
        for item, limit in zip(rough, limits, strict=True):
            flow.conditions.extend([1.0 - item / limit, 1.0 + item / limit])
        halves = [0.5 * h * item for item in rough]
        tube = [(item + half).give_or_take(half) for item, half in zip(x, halves, strict=True)]
        # Fresh symbols, so that no product of a slope and a rate is taken for a square.
        rates = [item.give_or_take(0.0) for item in on_symbols(rate, [*tube, *held])]
        bends, first = on_symbols(turn, [*tube, *held, *rates]), on_symbols(rate, [*x, *held])
        whole = [h * (k + 0.5 * h * g) for k, g in zip(first, bends, strict=True)]
        for move in ([0.5 * h * k for k in first], whole):
            flow.moves.append(move)
            flow.corners.append([item + change for item, change in zip(x, move, strict=True)])
        x = flow.corners[-1]
        flow.tubes.append(tube)
    return flow


def guess_speeds(rate: Graph, low: Floats, high: Floats, span: float, pieces: int) -> Floats:
    """A generous S for a box of states and held values. A wrong guess only fails the proof."""
    size, rng = len(rate.outputs), np.random.default_rng(0)
    points = in_box(rng, 4000, low, high)
    states, held, h = points[:, :size], points[:, size:], span / pieces
    speeds = np.zeros(size)
    with np.errstate(all="ignore"):
        for _ in range(pieces + 3):
            shaken = states + h * speeds * rng.choice([-1.0, 1.0], states.shape)
            found = np.nan_to_num(np.abs(rate(shaken, held)), nan=0.0, posinf=0.0)
            speeds = np.maximum(speeds, 1.5 * found.max(axis=0) + 1e-6)
            states = states + span / (pieces + 3) * rate(states, held)
    return speeds


def in_box(rng: np.random.Generator, count: int, low: Floats, high: Floats) -> Floats:
    """Points of a box that favour its faces and corners, where worst cases are."""
    return low + (high - low) * np.clip(rng.uniform(-0.75, 1.75, (count, len(low))), 0.0, 1.0)
