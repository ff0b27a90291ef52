"""Fitting a polytope to a system's true step under a linear backup.

Each limit g·z ≤ 1 starts a chain of faces rowₜ·z ≤ offsetₜ, with rowₜ = g·Mᵗ. Face t + 1 protects
face t from the true step W if

    offsetₜ₊₁ = offsetₜ − marginₜ        marginₜ ≥ max rowₜ·W(z) − max rowₜ₊₁·z  over the set.

That counts an error only where it matters, near the face. The margins depend on the set, so they
are found by iteration, on samples.
"""

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.errors import TrainingError
from latent_envs.families.linear.learning.invariant import gauge
from latent_envs.families.linear.learning.shaping import Scaled, Shape, chained_rows
from latent_envs.families.linear.learning.vertices import farthest

# A chain ends after this many faces in a row that are far from the set.
_IDLE = 10
_LEAST_OFFSET = 0.03


class Fitting:
    """``normals`` is the set so far. ``blur`` is the least error that a proof can tell apart."""

    def __init__(self, scaled: Scaled, shape: Shape, rng: np.random.Generator) -> None:
        self._scaled, self._shape, self._rng = scaled, shape, rng
        size = len(shape.loop)
        self._rows = chained_rows(shape.limits, shape.loop, shape.stride)
        self._reach = 1.001 / np.abs(shape.limits[: 2 * size]).sum(axis=1).reshape(2, size).min(
            axis=0
        )
        self._margins = np.zeros(self._rows.shape[:2])
        self._extents = np.abs(self._rows) @ self._reach
        self._hard = np.empty((0, size))
        self.blur = np.zeros(size)
        # The share of the worst error anywhere that each face allows for beyond its own.
        self.caution, self.inset = 0.05, 0.0
        self._rebuild()

    def extremes(self, aims: Floats) -> Floats:
        return farthest(self.normals, aims, self._reach)

    def _rebuild(self) -> None:
        """Find the faces that these margins give, and which of them touch the set."""
        offsets = 1.0 - self.inset - np.cumsum(self._margins, axis=0) + self._margins
        idle = np.cumsum(offsets > 1.5 * self._extents, axis=0)
        ended = np.maximum.accumulate(idle[_IDLE:] - idle[:-_IDLE] == _IDLE, axis=0)
        self._alive = ~np.vstack([np.zeros((_IDLE, idle.shape[1]), bool), ended])
        # A set that is still too large has errors that would leave nothing of it.
        self._collapses = offsets[self._alive].min() < _LEAST_OFFSET
        rows, offsets = self._rows[self._alive], np.maximum(offsets[self._alive], _LEAST_OFFSET)
        self.normals = rows / offsets[:, None]
        self.normals = self.normals[np.abs(self.normals) @ self._reach >= 1.0]
        self._tips = self.extremes(rows)
        self.normals = (rows / offsets[:, None])[
            (rows * self._tips).sum(axis=1) >= offsets * (1.0 - 1e-7)
        ]
        self._extents = gauge(self._tips, self._rows.reshape(-1, rows.shape[1])).reshape(idle.shape)

    def samples(self) -> Floats:
        """Several vertices on or near each face, points between them, and earlier failures."""
        rng, (faces, size) = self._rng, self.normals.shape
        count = max(6, 1500 // faces)
        spread = np.ptp(self._tips, axis=0)
        shakes = rng.normal(size=(count, faces, size)) * 10.0 ** rng.uniform(
            -3, -0.7, (count, faces, 1)
        )
        aims = self.normals + shakes * (np.abs(self.normals) @ spread)[:, None] / spread
        ends = self.extremes(aims.reshape(-1, size)).reshape(aims.shape)
        mixed = ends + rng.random((count, faces, 1)) * (np.roll(ends, 1, axis=0) - ends)
        points = np.vstack(
            [ends.reshape(-1, size), mixed.reshape(-1, size), self._tips, self._hard]
        )
        return np.asarray(points * (1.0 - 1e-9) / gauge(self.normals, points)[:, None])

    def _needed(self) -> Floats:
        scaled, shape, points = self._scaled, self._shape, self.samples()
        pushes = scaled.push * self._rng.choice([-1.0, 1.0], (len(points), len(scaled.push)))
        following = scaled.step(points, scaled.action - points @ shape.gain.T, pushes)
        if not np.isfinite(following).all():
            raise TrainingError("the equations are not finite everywhere in the set")
        errors = shape.stride * (following - pushes @ scaled.push_effects - points @ shape.loop.T)
        linear = points + shape.stride * (points @ shape.loop.T - points)
        rows, needed = self._rows[self._alive], np.zeros(self._margins.shape)
        local = gauge(linear + errors, rows) - gauge(linear, rows)
        spread = np.abs(rows) @ np.abs(errors).max(axis=0)
        local += self.caution * (gauge(errors, rows) - local + 0.1 * spread)
        needed[self._alive] = local
        fixed = 1.02 * np.abs(self._rows @ scaled.push_effects.T) @ scaled.push
        return np.asarray(needed + shape.stride * (fixed + np.abs(self._rows) @ self.blur) + 5e-5)

    def relax(self, rounds: int) -> None:
        """Move the margins towards what the set needs, up or down."""
        for _ in range(rounds):
            self._margins += 0.4 * (self._needed() - self._margins)
            self._rebuild()

    def tighten(self, failures: Floats | None = None) -> None:
        """Raise the margins that are too low, also for these latent states from now on."""
        self._hard = self._hard if failures is None else np.vstack([self._hard, failures])
        for _ in range(2):
            self._margins = np.maximum(self._margins, self._needed())
            self._rebuild()
        if self._collapses:
            raise TrainingError("the set shrinks to nothing under the disturbance and nonlinearity")
