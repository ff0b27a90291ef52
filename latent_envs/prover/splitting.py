"""Chooses the dimension along which to halve a box. Only speed depends on this, never soundness."""

import math

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.compiled import compiled
from latent_envs.prover.forms import CENTRE, FROM_FIRST, FROM_SECOND, LOW, RADIUS, SLOPES, SPREAD
from latent_envs.prover.multipliers import FACE, Simplex
from latent_envs.prover.tape import ANY, CONSTANT, DENSE, PRODUCT, Program

UNSPLITTABLE = -1
# Widths are shares of the first box's. No dimension is left this much wider than the one chosen.
STARVED = 2.0**12
NARROWEST = 2.0**-64


@compiled
def _trace_error(program: Program, forms: Floats, blame: Floats, scores: Floats) -> None:
    """Pass each slot's ``blame`` back to the nonlinear steps that made its radius.

    Such a step's error grows with its operands' spread, so it goes to their dimensions' ``scores``.
    """
    steps, sources, weights = program.steps, program.sources, program.weights
    for step in range(len(steps) - 1, -1, -1):
        operation, out, a, b = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3]
        if operation == DENSE:
            count, at = steps[step, 4], steps[step, 5]
            shares = blame[out : out + count]
            for k in range(count):
                shares[k] /= forms[RADIUS, out + k]
            for j in range(b):
                source, row = sources[a + j], weights[at + j * count : at + (j + 1) * count]
                total = 0.0
                for k in range(count):
                    total += shares[k] * abs(row[k])
                blame[source] += total * forms[RADIUS, source]
        elif operation != CONSTANT and operation != ANY and blame[out] > 0.0:
            share = blame[out] / forms[RADIUS, out]
            first, second = share * forms[FROM_FIRST, out], share * forms[FROM_SECOND, out]
            blame[a] += first
            blame[b] += second
            if operation >= PRODUCT:
                fresh = 0.5 * max(blame[out] - first - second, 0.0)
                for operand in (a, b):
                    reach = forms[SPREAD, operand] + forms[RADIUS, operand]
                    blame[operand] += fresh * (forms[RADIUS, operand] / reach)
                    for i in range(len(scores)):
                        scores[i] += fresh * (abs(forms[SLOPES + i, operand]) / reach)


@compiled
def score_dimensions(
    program: Program, forms: Floats, simplex: Simplex, goal: int, shortfall: float, scores: Floats
) -> float:
    """Add each dimension's part in a goal's shortfall to ``scores``; return what is unexplained.

    ``simplex`` holds the goal's minimum. That is exact for the linear parts, so a dimension that
    enters only linearly gets no blame.
    """
    active, multipliers, point = simplex.active, simplex.multipliers, simplex.point
    blame = np.zeros(program.slots)
    error = blame[goal] = forms[RADIUS, goal]
    for k, slot in enumerate(active):
        if slot != FACE and multipliers[k] > 0.0:
            part = multipliers[k] / forms[SPREAD, slot] * forms[RADIUS, slot]
            blame[slot] += part
            error += part
    unexplained = max(shortfall - 2.0 * error, 0.0) if math.isfinite(shortfall) else error
    if unexplained > 0.0:
        # The goal does fail at the minimum, so the premise most in doubt there must rule it out.
        doubtful, least = FACE, 1.0
        for slot in program.premises:
            if forms[LOW, slot] < 0.0 and forms[RADIUS, slot] > 1e-6 * forms[SPREAD, slot]:
                value = forms[CENTRE, slot]
                for i in range(len(point)):
                    value += forms[SLOPES + i, slot] * point[i]
                if value < least * forms[RADIUS, slot]:
                    doubtful, least = slot, value / forms[RADIUS, slot]
        if doubtful != FACE:
            blame[doubtful] += unexplained
    _trace_error(program, forms, blame, scores)
    return float(unexplained)


@compiled
def choose_split(box: Floats, scales: Floats, scores: Floats, unexplained: float) -> int:
    """The dimension with the best score. What is ``unexplained`` favours the widest one."""
    widths, widest = np.zeros(len(scales)), 0
    for i in range(len(scales)):
        low, high = box[0, i], box[1, i]
        if low < 0.5 * low + 0.5 * high < high:
            widths[i] = (0.5 * high - 0.5 * low) / scales[i]
        if widths[i] > widths[widest]:
            widest = i
    if not widths[widest] > NARROWEST:
        return UNSPLITTABLE
    best, most = widest, 0.0
    for i in range(len(scales)):
        score = scores[i] + 0.1 * unexplained * widths[i] / widths[widest]
        if widths[i] > 0.0 and score > most:
            best, most = i, score
    return best if widths[best] * STARVED > widths[widest] else widest
