"""Functions of three numbers that between them use every operation that can be traced."""

import math

import numpy as np

from latent_envs.tracing.rebinding import traceable
from latent_envs.tracing.terms import record

MATRIX = np.array([[2.0, 0.5, 0.0], [0.5, 3.0, -1.0], [0.0, -1.0, 4.0]])
POINTS = np.random.default_rng(0).uniform(-1.0, 1.0, (20, 3))


def filled_in(x):
    rates = np.zeros(3)
    rates[:2] = x[1:]
    rates[2] += math.sin(float(x[0])) + max(x[1], 0.0)
    return np.asarray(rates, dtype=float)


def written_in_place(x):
    gains, sums, late = np.zeros((3, 3)), np.zeros(3), np.zeros(3)
    np.fill_diagonal(gains, 2.0)
    np.ravel(gains)[1] = 3.0
    np.multiply(gains, 0.5, out=gains)
    np.add.at(sums, [0, 0], 1.5)
    same, turned = np.asarray(late, float), np.flip(late)
    late[0] = x[2]
    x.astype(float, copy=False)[1] *= 2.0
    return gains @ x + sums + same + turned


FUNCTIONS = {
    "arithmetic": lambda x: [
        x[0] * x[1] - 2 / (3 + x[2]),
        -(x[0] ** 3),
        (2 + x[1]) ** -1.5,
        2 ** x[2],
    ],
    "waves": lambda x: [np.sin(3 * x), np.cos(3 * x), np.tan(x), np.tanh(x), np.arctan(4 * x)],
    "growth": lambda x: [
        np.exp(3 * x),
        np.log(x + 1.2),
        np.sqrt(x + 1.2),
        (x + 2) ** 0.3,
        np.cosh(x),
    ],
    "angles": lambda x: [np.arctan2(x[0], 1.5 + x[1]), np.arcsin(x[2] / 2), np.arccos(x[2] / 2)],
    "corners": lambda x: [
        abs(x),
        np.maximum(x, 0.1),
        np.minimum(x, x[::-1]),
        np.clip(x, -0.3, 0.4),
    ],
    "sums": lambda x: [x.sum(), np.dot(x, x), x @ MATRIX @ x, np.max(x), np.mean(x), np.prod(x)],
    "norms": lambda x: [np.linalg.norm(x), np.linalg.norm([x[0], 1], 1), np.sqrt(x[0] ** 2 + 1)],
    "arrays": lambda x: np.concatenate(
        [MATRIX @ x, np.maximum(np.array([x[0], 0.2]), 0), np.cross(x, x[::-1])]
    ),
    "solve": lambda x: np.linalg.solve(MATRIX + np.diag(x), np.hstack([x[:2], 1.0])),
    "filled in": filled_in,
    "written in place": lambda x: written_in_place(x.copy()),
    "norms of one": lambda x: [math.hypot(x[0]), np.hypot.reduce(x[1:2]), math.log(x[2] + 2, 3)],
    "types": lambda x: [item if isinstance(item, float) else 0.0 for item in (x[0], 2.0)],
}


def graph_of(name):
    return record(traceable(FUNCTIONS[name], name), 3)
