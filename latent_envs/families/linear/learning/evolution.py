"""Minimising a rough function of a few dozen numbers."""

from collections.abc import Callable

import numpy as np

from latent_envs.arrays import Floats


def evolve(
    cost: Callable[[Floats], float],
    start: Floats,
    spread: float,
    trials: int,
    rng: np.random.Generator,
) -> Floats:
    """The best point that an evolution strategy finds, which adapts its covariance as it goes."""
    size = len(start)
    count = 8 + 2 * int(2.0 * np.log(size))
    weights = np.log(count / 2 + 0.5) - np.log(np.arange(1, count // 2 + 1))
    weights /= weights.sum()
    mass = 1.0 / np.square(weights).sum()
    memory, learning = (mass + 2.0) / (size + mass + 5.0), min(0.3, 2.0 * mass / size**1.5 / 3.0)
    mean, covariance, path = start, np.eye(size), np.zeros(size)
    best, least = start, cost(start)
    for _ in range(trials // count):
        values, axes = np.linalg.eigh(covariance)
        noise = rng.normal(size=(count, size))
        moves = noise @ (axes * np.sqrt(np.maximum(values, 1e-12))) @ axes.T
        costs = np.array([cost(mean + spread * move) for move in moves])
        order = np.argsort(costs)[: len(weights)]
        if costs[order[0]] < least:
            best, least = mean + spread * moves[order[0]], costs[order[0]]
        mean = mean + spread * weights @ moves[order]
        covariance += learning * ((moves[order].T * weights) @ moves[order] - covariance)
        # Steps that keep one direction could have been longer.
        path = (1 - memory) * path + np.sqrt(memory * (2 - memory) * mass) * weights @ noise[order]
        spread = min(
            spread * np.exp(0.5 * memory * (np.linalg.norm(path) / np.sqrt(size) - 1)), 1.0
        )
    return best
