"""The largest latent polytope that a linear backup controller keeps invariant under model error.

With M = A − BK, a limit g·z ≤ 1 holds for all time exactly when, for every t,

    g·Mᵗ·z ≤ 1 − Σ_{s<t} max_e g·Mˢ·e.

These rows are the polytope's faces, and each maximum is a face's margin.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from latent_envs.arrays import Array, Floats
from latent_envs.control.lqr import discrete_lqr, spectral_radius
from latent_envs.errors import TrainingError
from latent_envs.families.linear.model import LinearModel, PolytopeBarrier

_HORIZON = 512
# The faces that estimate a volume: every early step, and ever fewer of the later ones.
_SKETCH = np.unique(np.geomspace(1, _HORIZON, 40).astype(int) - 1)
# Given up on each step, so that the backup holds with room for rounding and for a proof.
_SLACK = 1e-4


def directions(rng: np.random.Generator, count: int, size: int) -> Floats:
    points = rng.normal(size=(count, size))
    return np.asarray(points / np.linalg.norm(points, axis=1, keepdims=True))


def gauge(normals: Floats, points: Floats) -> Floats:
    """maxᵢ normalsᵢ·z for each point: at most 1 inside the polytope."""
    blocks = np.array_split(points, 1 + len(points) // 2048)
    return np.concatenate([(block @ normals.T).max(axis=1) for block in blocks])


def log_volume(gauges: Floats, size: int) -> Floats:
    """Of a set with these gauges (last axis) on random unit vectors, in unit balls."""
    return np.asarray(np.log(np.mean(np.maximum(gauges, 1e-6) ** -size, axis=-1)))


@dataclass(frozen=True, eq=False)
class ErrorSet:
    """The convex hull of ``points``, widened by a ball."""

    points: Floats
    radius: float

    @classmethod
    def around(cls, errors: Floats, headroom: float, rng: np.random.Generator) -> "ErrorSet":
        """The outermost of ``errors``, enlarged by the share ``headroom``."""
        size = errors.shape[1]
        _, spread, axes = np.linalg.svd(errors, full_matrices=False)
        shaped = directions(rng, 20 * size, len(axes)) / (spread + 1e-3 * spread[0] + 1e-300) @ axes
        probes = np.vstack([shaped, directions(rng, 20 * size, size)])
        outermost = np.unique([(errors @ probe).argmax() for probe in probes])
        radius = 0.01 * float(np.linalg.norm(errors, axis=1).max()) + 1e-7
        return cls(np.vstack([np.zeros(size), (1.0 + headroom) * errors[outermost]]), radius)

    def support(self, rows: Floats) -> Floats:
        widening = self.radius * np.sqrt(np.square(rows).sum(axis=-1))
        return np.asarray((rows @ self.points.T).max(axis=-1) + widening)


@dataclass(frozen=True, eq=False)
class Invariance:
    """Keep ``limits @ z <= 1`` and the action in its box, under every error in the set."""

    model: LinearModel
    limits: Floats
    errors: ErrorSet

    def faces(self, gain: Floats, horizon: int = _HORIZON) -> tuple[Floats, Floats, Floats]:
        """Rows ``(horizon, limits, k)``, with their offsets and margins."""
        model = self.model
        up = 0.999 * (model.action_high - model.operating_action)[:, None]
        down = 0.999 * (model.operating_action - model.action_low)[:, None]
        rows = np.vstack([self.limits, -gain / up, gain / down])
        count, power = len(rows), model.dynamics - model.inputs @ gain
        while len(rows) < horizon * count:
            rows, power = np.vstack([rows, rows @ power]), power @ power
        margins = self.errors.support(rows).reshape(horizon, count)
        spent = margins + _SLACK * (_HORIZON / horizon)
        return rows.reshape(horizon, count, -1), 1.0 - np.cumsum(spent, axis=0) + spent, margins

    def sketch(self, gain: Floats) -> Floats | None:
        """Some of the faces, enough to compare two sets; ``None`` if the set is empty."""
        rows, offsets, _ = self.faces(gain)
        return None if offsets[-1].min() <= 0.0 else _normalised(rows[_SKETCH], offsets[_SKETCH])

    def cost(self, gain: Floats, probes: Floats, starts: Floats) -> float:
        """Less log volume, plus a penalty for starts left out; far more if there is no set."""
        radius = spectral_radius(self.model.dynamics - self.model.inputs @ gain)
        if radius > 0.997:
            return 1e3 + radius
        rows, offsets, _ = self.faces(gain)
        if offsets[-1].min() <= 0.02:
            return 1e2 + float(np.log(1.0 - offsets[-1].min()))
        normals = _normalised(rows[_SKETCH], offsets[_SKETCH])
        missed = np.log(np.maximum(1.05 * gauge(normals, starts), 1.0))
        penalty = 10.0 * (missed.max() + missed.mean()) if len(starts) else 0.0
        return float(min(penalty - log_volume(gauge(normals, probes), gain.shape[1]), 99.0))

    def best_gain(self, probes: Floats, starts: Floats, guess: Floats | None) -> Floats:
        """The backup gain with the largest set, favouring sets that hold the ``starts``."""
        model = self.model
        reach = np.diag(np.square((model.action_high - model.action_low) / 2.0) ** -1.0)
        weights = np.geomspace(1e-2, 1e4, 7)
        guesses = [discrete_lqr(model.dynamics, model.inputs, None, w * reach)[0] for w in weights]
        guesses += [] if guess is None else [guess]
        gain = min(guesses, key=lambda item: self.cost(item, probes, starts))
        for step in (0.3, 0.1) if guess is None else (0.1,):
            simplex = np.vstack(
                [np.zeros(gain.size), step * np.abs(gain).max() * np.eye(gain.size)]
            )
            gain = optimize.minimize(
                lambda flat: self.cost(flat.reshape(model.gain.shape), probes, starts),
                gain.ravel(),
                method="Nelder-Mead",
                options={
                    "initial_simplex": gain.ravel() + simplex,
                    "maxfev": 70 * gain.size,
                    "adaptive": gain.size > 2,
                    "fatol": 2e-3,
                    "xatol": np.inf,
                },
            ).x.reshape(gain.shape)
        return gain

    def barrier(self, gain: Floats) -> PolytopeBarrier:
        """The whole polytope, without its redundant faces."""
        if spectral_radius(self.model.dynamics - self.model.inputs @ gain) < 1.0:
            for horizon in (_HORIZON, 4 * _HORIZON):
                rows, offsets, margins = self.faces(gain, horizon)
                if offsets[-1].min() <= 0.0:
                    break
                normals = _normalised(rows, offsets)
                kept = _irredundant(normals, normals_per_step=rows.shape[1])
                # Once a whole step adds no face, no later step does.
                if kept.max() < len(normals) - rows.shape[1]:
                    return PolytopeBarrier(normals[kept], (margins / offsets).ravel()[kept], gain)
        raise TrainingError("the model's error is too large for any set to be invariant")


def _normalised(rows: Floats, offsets: Floats) -> Floats:
    return np.asarray((rows / offsets[..., None]).reshape(-1, rows.shape[-1]))


def _is_implied(normal: Floats, others: Floats) -> bool:
    """Whether ``normal`` is in the convex hull of the others and the origin."""
    hull = np.vstack([np.vstack([others, np.zeros_like(normal)]).T, np.ones(len(others) + 1)])
    return bool(optimize.nnls(hull, np.append(normal, 1.0), maxiter=1000)[1] < 1e-10)


def _irredundant(normals: Floats, normals_per_step: int) -> Array:
    kept: list[int] = []
    for index, normal in enumerate(normals):
        if not _is_implied(normal, normals[kept]):
            kept.append(index)
        elif index > kept[-1] + 2 * normals_per_step:
            break
    for index in list(kept):
        if _is_implied(normals[index], normals[[other for other in kept if other != index]]):
            kept.remove(index)
    return np.array(kept)
