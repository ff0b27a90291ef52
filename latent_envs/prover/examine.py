"""Decides what can be decided about each box of a batch."""

import math
from typing import NamedTuple

import numpy as np

from latent_envs.arrays import Bools, Floats
from latent_envs.compiled import compiled
from latent_envs.prover.forms import CENTRE, HIGH, LOW, SLOPES, evaluate, new_forms
from latent_envs.prover.multipliers import (
    Simplex,
    combined_bound,
    load_premises,
    minimise,
    new_simplex,
)
from latent_envs.prover.splitting import UNSPLITTABLE, choose_split, score_dimensions
from latent_envs.prover.tape import Integers, Program

# Once this many goals have stayed open, the rest are left to the box's halves.
ATTEMPTS = 8
# A box whose centre has no finite value can never be discharged. It is split only until it is this
# share of the first box, in case it holds a counterexample.
UNDEFINED_VOLUME = 2.0**-10


class Findings(NamedTuple):
    """One row for each box."""

    bounds: Floats  # no open goal is below this where the premises hold; inf once discharged
    splits: Integers  # the dimension to halve
    points: Floats  # where ``values`` is finite, a counterexample; else where the bound is least
    values: Floats  # an upper bound of that goal there; inf if no such point was found
    goals: Integers  # which goal that is


@compiled
def _bound_goals(
    program: Program, forms: Floats, simplex: Simplex, is_open: Bools, level: float
) -> tuple[float, int]:
    """Close the goals that surely reach ``level``; return a bound on the rest, and the worst."""
    for slot in program.premises:
        if forms[HIGH, slot] < 0.0:
            return math.inf, -1
    goals, active, multipliers = program.goals, simplex.active, simplex.multipliers
    count, failures = -1, 0
    least, worst, worst_bound = math.inf, -1, math.inf
    for index, goal in enumerate(goals):
        bound = forms[LOW, goal]
        if is_open[index] and bound < level and failures < ATTEMPTS:
            if count < 0:
                count = load_premises(simplex, forms, program.premises, False)
            if minimise(simplex, count, forms, goal, level):
                bound = max(bound, combined_bound(forms, goal, 1.0, active, multipliers))
            elif combined_bound(forms, goal, 0.0, active, multipliers) > 0.0:
                # A sum of premises with positive weights is negative on the whole box.
                return math.inf, -1
            if bound < level:
                failures += 1
                if bound < worst_bound:
                    worst, worst_bound = goal, bound
        if bound >= level:
            is_open[index] = False
        if is_open[index]:
            least = min(least, bound)
    return least, worst


@compiled
def _try_point(
    program: Program, point: Floats, forms: Floats, level: float, found: Findings, row: int
) -> bool:
    """Record ``point`` if a zero-width enclosure shows that it is a counterexample."""
    if not evaluate(program, point, point, forms):
        return False
    for slot in program.premises:
        if not forms[LOW, slot] >= 0.0:
            return False
    for index, goal in enumerate(program.goals):
        if forms[HIGH, goal] < min(level, found.values[row]):
            found.values[row], found.goals[row] = forms[HIGH, goal], index
    for i in range(len(point)):
        found.points[row, i] = point[i]
    return bool(found.values[row] < level)


@compiled
def _suggest_point(
    program: Program, forms: Floats, simplex: Simplex, goal: int, level: float, box: Floats
) -> tuple[bool, Floats]:
    """The goal's worst point among those that meet the premises, and whether it seems to fail."""
    count = load_premises(simplex, forms, program.premises, True)
    feasible = minimise(simplex, count, forms, goal, math.inf)
    point = simplex.point
    value = forms[CENTRE, goal]
    for i in range(len(point)):
        value += forms[SLOPES + i, goal] * point[i]
        coordinate = forms[CENTRE, i] + forms[SLOPES + i, i] * point[i]
        point[i] = min(coordinate, box[1, i]) if coordinate > box[0, i] else box[0, i]
    return feasible and value < level, point


@compiled
def _centre_seems_to_fail(program: Program, forms: Floats, level: float) -> bool:
    holds = True
    for slot in program.premises:
        holds &= forms[CENTRE, slot] >= 0.0
    fails = False
    for slot in program.goals:
        fails |= forms[CENTRE, slot] < level
    return holds and fails


@compiled
def examine(
    program: Program,
    boxes: Floats,
    open_goals: Bools,
    scales: Floats,
    level: float,
    found: Findings,
    first: int,
    stride: int,
) -> None:
    """Test "every goal ≥ level" on every ``stride``-th box, and update its ``open_goals``."""
    n = len(scales)
    forms, simplex = new_forms(program, n), new_simplex(n, len(program.premises))
    scores, centre = np.zeros(n), np.zeros(n)
    for row in range(first, len(boxes), stride):
        box = boxes[row]
        volume = 1.0
        for i in range(n):
            scores[i] = 0.0
            centre[i] = min(max(0.5 * box[0, i] + 0.5 * box[1, i], box[0, i]), box[1, i])
            if scales[i] > 0.0:
                volume *= (0.5 * box[1, i] - 0.5 * box[0, i]) / scales[i]
        if not evaluate(program, box[0], box[1], forms):
            hopeless = volume < UNDEFINED_VOLUME and not evaluate(program, centre, centre, forms)
            found.bounds[row] = -math.inf
            found.splits[row] = UNSPLITTABLE if hopeless else choose_split(box, scales, scores, 1.0)
            _try_point(program, centre, forms, level, found, row)
            continue
        found.bounds[row], goal = _bound_goals(program, forms, simplex, open_goals[row], level)
        if goal < 0:
            continue
        count = load_premises(simplex, forms, program.premises, False)
        minimise(simplex, count, forms, goal, math.inf)
        bound = combined_bound(forms, goal, 1.0, simplex.active, simplex.multipliers)
        shortfall = level - max(bound, forms[LOW, goal])
        for i in range(n):
            nearest = forms[CENTRE, i] + forms[SLOPES + i, i] * simplex.point[i]
            found.points[row, i] = min(nearest, box[1, i]) if nearest > box[0, i] else box[0, i]
        unexplained = score_dimensions(program, forms, simplex, goal, shortfall, scores)
        found.splits[row] = choose_split(box, scales, scores, unexplained)
        # Trying a point overwrites the forms, so both suggestions are read first.
        try_centre = _centre_seems_to_fail(program, forms, level)
        promising, point = _suggest_point(program, forms, simplex, goal, level, box)
        if not (promising and _try_point(program, point, forms, level, found, row)) and try_centre:
            _try_point(program, centre, forms, level, found, row)
