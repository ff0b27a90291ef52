"""Bounds a goal where the premises hold: there, goal ≥ goal − Σ λⱼ·premiseⱼ for any λ ≥ 0.

A small linear programme on the forms suggests λ. Nothing rests on its accuracy, since
``combined_bound`` works out the bound for that λ afresh and rounds it outwards.
"""

import math
from typing import NamedTuple

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.compiled import compiled
from latent_envs.prover.forms import CENTRE, LOW, RADIUS, SLOPES, SPREAD, size, slack
from latent_envs.prover.lines import TINY
from latent_envs.prover.tape import Integers

# Constraints are scaled to a spread of 1, so this is relative to the box.
TOLERANCE = 1e-9
FACE = -1


class Simplex(NamedTuple):
    """Room for: minimise a goal's form subject to offsets[j] + Σᵢ normals[i, j]·εᵢ ≥ 0."""

    normals: Floats
    offsets: Floats
    owners: Integers  # each constraint's premise slot, or FACE for a face of the box
    values: Floats
    point: Floats  # the current vertex
    edges: Floats  # row k leaves active constraint k at unit rate and keeps the others
    rates: Floats
    active: Integers  # the owners of the constraints that meet at the vertex, and a spare place
    multipliers: Floats


@compiled
def new_simplex(n: int, premises: int) -> Simplex:
    """Make room for a box of ``n`` dimensions, whose faces are the first constraints."""
    rows = 2 * n + premises
    normals, offsets, owners = np.zeros((n, rows)), np.zeros(rows), np.zeros(rows, np.int64)
    offsets[:], owners[:] = 1.0, FACE
    for i in range(n):
        normals[i, 2 * i], normals[i, 2 * i + 1] = 1.0, -1.0
    return Simplex(
        normals,
        offsets,
        owners,
        np.zeros(rows),
        np.zeros(n),
        np.zeros((n, n)),
        np.zeros(n),
        np.zeros(n + 1, np.int64),
        np.zeros(n + 1),
    )


@compiled
def load_premises(simplex: Simplex, forms: Floats, premises: Integers, inner: bool) -> int:
    """Load the premises that straddle zero, and return the number of constraints.

    They admit every point that may meet the premises, or with ``inner`` only those that do.
    """
    normals, offsets, owners = simplex.normals, simplex.offsets, simplex.owners
    count = 2 * len(normals)
    for slot in premises:
        spread, radius = forms[SPREAD, slot], forms[RADIUS, slot]
        if forms[LOW, slot] < 0.0 and spread > TINY:
            room = -2.0 * radius - 1e3 * TOLERANCE * spread if inner else radius
            for i in range(len(normals)):
                normals[i, count] = forms[SLOPES + i, slot] / spread
            offsets[count] = (forms[CENTRE, slot] + room) / spread
            owners[count] = slot
            count += 1
    return count


@compiled
def _most_violated(normals: Floats, offsets: Floats, point: Floats, values: Floats) -> int:
    for j in range(len(values)):
        values[j] = offsets[j]
    for i in range(len(point)):
        coordinate = point[i]
        for j in range(len(values)):
            values[j] += coordinate * normals[i, j]
    worst, least = -1, -TOLERANCE
    for j in range(len(values)):
        if values[j] < least:
            worst, least = j, values[j]
    return worst


@compiled
def minimise(simplex: Simplex, count: int, forms: Floats, goal: int, enough: float) -> bool:
    """Run the dual simplex method from the worst corner, until the goal's bound passes ``enough``.

    False means that the premises seem to contradict each other, and the multipliers show how.
    """
    normals, offsets, owners, all_values, point, edges, rates, active, multipliers = simplex
    values = all_values[:count]
    n = len(point)
    spread = forms[SPREAD, goal]
    edges[:] = 0.0
    active[:] = FACE
    for i in range(n):
        edges[i, i] = 1.0 if forms[SLOPES + i, goal] >= 0.0 else -1.0
        point[i] = -edges[i, i]
        # Unequal nudges break the ties on which the method could cycle.
        multipliers[i] = abs(forms[SLOPES + i, goal]) + TOLERANCE * spread / (i + 1.7)
    bound = forms[CENTRE, goal] - forms[RADIUS, goal] - spread
    for _ in range(32 * n + 16):
        entering = _most_violated(normals, offsets, point, values)
        if entering < 0:
            break
        leaving, step = -1, math.inf
        for k in range(n):
            rate = 0.0
            for i in range(n):
                rate += normals[i, entering] * edges[k, i]
            rates[k] = rate
            if rate > TOLERANCE and multipliers[k] < step * rate:
                leaving, step = k, multipliers[k] / rate
        if leaving < 0:
            for k in range(n):
                multipliers[k] = -rates[k]
            active[n], multipliers[n] = owners[entering], 1.0
            return False
        for i in range(n):
            edges[leaving, i] /= rates[leaving]
            point[i] -= values[entering] * edges[leaving, i]
        for k in range(n):
            if k != leaving:
                multipliers[k] = max(multipliers[k] - step * rates[k], 0.0)
                for i in range(n):
                    edges[k, i] -= rates[k] * edges[leaving, i]
        active[leaving], multipliers[leaving] = owners[entering], step
        bound -= step * values[entering]
        if bound > enough + 1e3 * TOLERANCE * spread:
            break
    return True


@compiled
def combined_bound(
    forms: Floats, goal: int, weight: float, active: Integers, multipliers: Floats
) -> float:
    """A sound lower bound on the box of weight·goal − Σ λ·premise, λ = multiplier/spread ≥ 0."""
    bound = weight * (forms[CENTRE, goal] - forms[RADIUS, goal])
    terms = weight * size(forms, goal)
    for k, slot in enumerate(active):
        if slot != FACE and multipliers[k] > 0.0:
            factor = multipliers[k] / forms[SPREAD, slot]
            bound -= factor * (forms[CENTRE, slot] + forms[RADIUS, slot])
            terms += factor * size(forms, slot)
    for row in range(SLOPES, len(forms)):
        slope = weight * forms[row, goal]
        for k, slot in enumerate(active):
            if slot != FACE and multipliers[k] > 0.0:
                slope -= multipliers[k] / forms[SPREAD, slot] * forms[row, slot]
        bound -= abs(slope)
    bound -= slack(forms) * terms + TINY
    return float(bound) if math.isfinite(bound) else -math.inf
