"""Finding the few combinations of many features that follow the state, from frames alone.

What the world does changes smoothly, and what pixels add to it does not. So the combination with
the most variance for its second difference in time comes first. Each next one is scored only by
what is no function of those before it, or all would be powers of the slowest coordinate. A smooth
signal that sets how these change, such as a heading, is then found by predicting their change.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from latent_envs.arrays import Array, Bools, Floats

_MOST, _ROWS, _RANDOM_UNITS = 8, 10_000, 200
# White noise scores a sixth. Differences between large features matter, so the ridge is small.
_LEAST_SCORE, _RIDGE = 3.0, 1e-6
# An estimate of a change is kept if it explains this share of it, and this share of it is new.
_LEAST_EXPLAINED, _LEAST_NEW = 0.6, 0.02
# Frames count for less in episodes with no violation, and once there has been one.
_CALM_WEIGHT, _UNSAFE_WEIGHT, _RISK_DECAY = 0.15, 0.3, 0.85


class Course(NamedTuple):
    """For each frame, in the order of time: its episode, and whether a violation ended in it."""

    episodes: Array
    violated: Bools

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Frames with a neighbour on each side, most of them on the way to a violation."""
        middles = np.flatnonzero(self.episodes[:-2] == self.episodes[2:]) + 1
        fails = np.isin(self.episodes, self.episodes[self.violated])
        weights = np.where(fails, 1.0, _CALM_WEIGHT * max(min(2.0 * fails.mean(), 1.0), 0.1))
        weights = (weights * np.where(self.violated, _UNSAFE_WEIGHT, 1.0))[middles]
        return rng.choice(middles, count, p=weights / weights.sum())

    @property
    def risks(self) -> Floats:
        """1 at a violation, and ever less in the frames before it."""
        risks = self.violated.astype(float)
        for row in range(len(risks) - 2, -1, -1):
            if self.episodes[row] == self.episodes[row + 1]:
                risks[row] = max(risks[row], _RISK_DECAY * risks[row + 1])
        return risks


def _standard(values: Array, rows: Array) -> tuple[Floats, Floats, Floats]:
    centre, spread = values[rows].mean(axis=0, dtype=float), values[rows].std(axis=0, dtype=float)
    spread = np.where(spread > 1e-6 * np.abs(centre) + 1e-12, spread, np.inf)
    return (values - centre) / spread, centre, spread


def _unexplained(known: Floats, values: Floats, rng: np.random.Generator) -> Floats:
    """What a wide random network on ``known`` cannot fit of the values."""
    size = known.shape[1]
    sums = known @ rng.normal(0.0, size**-0.5, (size, _RANDOM_UNITS))
    units = np.maximum(sums + rng.normal(size=_RANDOM_UNITS), 0.0)
    basis = np.hstack([known, np.ones((len(known), 1)), units])
    ridge = np.diag(np.repeat([1e-9, 1e-4], [size + 1, _RANDOM_UNITS]) * len(basis))
    return np.asarray(values - basis @ np.linalg.solve(basis.T @ basis + ridge, basis.T @ values))


def wanted_signals(features: Array, course: Course, rng: np.random.Generator) -> Floats:
    """For each frame: k smooth signals, their k changes and the risk, all of unit variance."""
    rows = course.draw(_ROWS, rng)
    values = _standard(features, rows)[0]
    bends = values[rows + 1] + values[rows - 1] - 2.0 * values[rows]
    noise = bends.T @ bends / len(rows) + _RIDGE * np.eye(values.shape[1])
    left, signals = values[rows], np.empty((len(values), 0))
    while signals.shape[1] < _MOST:
        scores, directions = eigh(left.T @ left / len(rows), noise)
        if scores[-1] < _LEAST_SCORE and signals.size:
            break
        signals = np.hstack([signals, _standard(values @ directions[:, -1:], rows)[0]])
        left = _unexplained(signals[rows], values[rows], rng)
    before, after = np.roll(signals, 1, axis=0), np.roll(signals, -1, axis=0)
    wanted = np.hstack([before + signals + after, after - before, course.risks[:, None]])
    return _standard(wanted, rows)[0]


def fit_readout(
    features: Array, wanted: Floats, course: Course, rng: np.random.Generator
) -> Floats:
    """The matrix, with a bias in its last row, that estimates those signals which a frame shows."""
    rows = course.draw(2 * _ROWS, rng)
    values, centre, spread = _standard(features, rows)
    gram = values[rows].T @ values[rows] / len(rows) + _RIDGE * np.eye(values.shape[1])
    matrix = np.linalg.solve(gram, values[rows].T @ wanted[rows] / len(rows))
    found, count = values[rows] @ matrix, wanted.shape[1] // 2
    kept, explained = list(range(count)), found.var(axis=0)
    for column in (count + np.argsort(-explained[count:])).tolist():
        is_new = _unexplained(found[:, kept], found[:, column], rng).var() > _LEAST_NEW
        # Whatever shows a violation is kept, however little of the risk that explains.
        if is_new and (explained[column] > _LEAST_EXPLAINED or column == 2 * count):
            kept.append(column)
    matrix = matrix[:, kept] / spread[:, None]
    return np.vstack([matrix, -centre @ matrix])
