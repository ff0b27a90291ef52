"""Many small linear programmes on one polytope, by the prover's simplex method."""

import math

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.compiled import compiled
from latent_envs.prover.forms import SLOPES, SPREAD
from latent_envs.prover.multipliers import minimise, new_simplex


@compiled
def _solve(normals: Floats, offsets: Floats, goals: Floats) -> Floats:
    faces, size = normals.shape
    simplex, points = new_simplex(size, faces), np.empty((goals.shape[1], size))
    for face in range(faces):
        simplex.offsets[2 * size + face] = offsets[face]
        for i in range(size):
            simplex.normals[i, 2 * size + face] = -normals[face, i]
    for goal in range(len(points)):
        minimise(simplex, 2 * size + faces, goals, goal, math.inf)
        for i in range(size):
            points[goal, i] = simplex.point[i]
    return points


def farthest(normals: Floats, aims: Floats, reach: Floats) -> Floats:
    """For each aim, a point of ``normals @ z <= 1`` and ``abs(z) <= reach`` that is furthest on."""
    spreads = np.abs(normals) @ reach + 1e-300
    goals = np.zeros((SLOPES + len(reach), len(aims)))
    goals[SLOPES:], goals[SPREAD] = -(aims * reach).T, np.abs(aims) @ reach
    return _solve(normals * reach / spreads[:, None], 1.0 / spreads, goals) * reach
