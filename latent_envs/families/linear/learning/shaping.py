"""Choosing a backup gain and limits for a system's equations, so that their invariant set is large.

Under u = u₀ − K·z the true step is M·z + e. Wide limits allow large errors e, which eat the set
from within, so the search weighs one against the other. It only estimates: a proof comes later.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.control.lqr import discrete_lqr
from latent_envs.errors import InvalidInputError, TrainingError
from latent_envs.families.linear.learning.evolution import evolve
from latent_envs.families.linear.learning.invariant import directions, log_volume
from latent_envs.families.linear.learning.vertices import farthest
from latent_envs.systems.base import RegulatedSystem
from latent_envs.systems.flow import in_box

# The steps whose faces estimate the set, and how many steps each stands for.
_STEPS = np.unique(np.geomspace(1, 512, 28).astype(int) - 1)
_SPANS = np.diff(_STEPS, append=512)
# A cost from this up means that there is no set.
NO_SET = 1e3
# Where there is no limit, the set may reach this many times the coordinate's usual size.
_FREE_REACH = 6.0


@dataclass(frozen=True, eq=False)
class Shape:
    """``limits @ z <= 1`` is kept by the ``gain``, under which z⁺ is about ``loop @ z``.

    A set that is invariant under I + stride·(loop − I) and ``stride`` times the error is invariant
    under ``loop`` too, by convexity, and has fewer faces.
    """

    gain: Floats
    limits: Floats
    loop: Floats
    stride: float


class Scaled:
    """The watched coordinates, as z = (x − x₀)/scale."""

    def __init__(self, system: RegulatedSystem) -> None:
        self.system, self.kept = system, np.eye(system.state_size)[system.watched]
        self.state, self.action = system.operating_point
        self.action_room = np.abs(np.array(system.action_bounds) - self.action)
        self.push = np.full(system.disturbance_size, system.disturbance_bound)
        drift, inputs = system.linearise()
        drift, inputs = self.kept @ drift @ self.kept.T, self.kept @ inputs
        self._require_rest(inputs)
        room = np.abs(np.array(system.safe_bounds) - self.state)[:, system.watched]
        starts = (np.array(system.start_bounds) - self.state) @ self.kept.T
        self.scale = self._usual_sizes(drift, inputs, room, np.abs(starts).max(axis=0))
        self.encoder, self.decoder = self.kept / self.scale[:, None], self.kept.T * self.scale
        self.room, self.starts = room / self.scale, starts / self.scale
        self.drift, self.inputs = (
            drift * self.scale / self.scale[:, None],
            inputs / self.scale[:, None],
        )
        pushes, rest = np.diag(self.push), np.zeros(len(drift))
        changes = self.step(rest, self.action, pushes) - self.step(rest, self.action, -pushes)
        # What a unit of each disturbance adds to z, as rows.
        self.push_effects = changes / (2.0 * system.disturbance_bound or 1.0)

    def _require_rest(self, inputs: Floats) -> None:
        moved = self.kept @ (self.system.step(self.state, self.action) - self.state)
        width = self.action_room.sum(axis=0)
        if not (np.abs(moved) <= 1e-3 * np.abs(inputs) @ width + 1e-9).all():
            raise TrainingError(
                f"no action in the box holds the operating point {self.state}: under the best, "
                f"{self.action}, a step moves it by {moved}. Give another operating_point"
            )
        if not (self.action_room > 1e-4 * width).all():
            raise TrainingError(
                f"holding the operating point takes the action {self.action}, which is on the edge "
                "of the box. Give an operating_point that leaves the action room both ways"
            )

    def _usual_sizes(self, drift: Floats, inputs: Floats, room: Floats, starts: Floats) -> Floats:
        """The distance to the limits, or else how far LQR swings on its way back from them."""
        limited = np.isfinite(room).any(axis=0)
        sizes = np.maximum(np.where(np.isfinite(room), room, 0.0).max(axis=0), starts)
        weights = np.diag(np.where(limited, sizes, np.inf) ** -2.0)
        try:
            effort = np.diag(self.action_room.min(axis=0) ** -2.0)
            gain = discrete_lqr(drift, inputs, weights + 1e-9 * np.eye(len(drift)), effort)[0]
        except InvalidInputError as error:
            raise TrainingError(
                f"no linear feedback holds the system at its operating point {self.state}: {error}"
            ) from error
        swings, loop = np.diag(sizes), drift - inputs @ gain
        for _ in range(2000):
            swings = loop @ swings
            sizes = np.where(limited, sizes, np.maximum(sizes, np.abs(swings).max(axis=1)))
        return np.where(sizes > 1e-9 * sizes.max(), sizes, 1.0)

    def step(self, latents: Floats, actions: Floats, pushes: Floats) -> Floats:
        following = self.system.step(self.state + latents @ self.decoder.T, actions, pushes)
        return np.asarray((following - self.state) @ self.encoder.T)

    def bulge(self, latents: Floats, actions: Floats, pushes: Floats) -> Floats:
        """How far each coordinate may stray between two samples, with room to spare.

        It is NaN if the equations are undefined as far beyond these states as a proof looks.
        """
        after = self.step(latents, actions, pushes)
        if getattr(self.system, "time", "") == "discrete":
            return np.asarray(2e-3 + 0.0 * after.sum(axis=0))
        bends = np.abs(self.step(after, actions, pushes) - 2.0 * after + latents).max(axis=0)
        beyond = latents + 0.6 * np.sign(latents) * np.abs(after - latents).max(axis=0)
        return np.asarray(0.2 * bends + 2e-3 + 0.0 * self.step(beyond, actions, pushes).sum())


class ShapeSearch:
    """Judges a shape by the set that allows, on every face, for the worst error anywhere."""

    def __init__(self, scaled: Scaled, rng: np.random.Generator) -> None:
        self._scaled, self._rng, self._caution = scaled, rng, 1.0
        self._last: tuple[Floats, Floats] | None = None
        size = len(scaled.scale)
        count = 16 * size
        self._rays = directions(rng, 100 * size, size)
        # Extremes in a few coordinates at once, where products of them are largest.
        self._aims = rng.choice([-1.0, 1.0], (count, size)) * (
            rng.random((count, size)) < 2.5 / size
        )
        self._aims += 0.05 * rng.normal(size=(count, size))
        self._aims, count = np.vstack([self._aims[::2], -self._aims[::2]]), 2 * count
        self._pushes = scaled.push * rng.choice([-1.0, 1.0], (count, len(scaled.push)))
        self._actions = in_box(rng, count, *scaled.system.action_bounds)
        self._corners = in_box(rng, count, -np.ones(size), np.ones(size))
        self._reach = np.where(np.isfinite(scaled.room), scaled.room, _FREE_REACH)

    def best(self, caution: float, effort: float) -> Shape:
        """``caution`` multiplies the errors. A later call goes on from the last one's result."""
        size, count = self._scaled.inputs.shape
        self._caution, trials = caution, int(effort * 40 * size)
        gain, shares = self._last or self._first_guess(2 * trials)
        unit = 0.5 * np.abs(gain) + 0.03 * np.abs(gain).max(axis=1, keepdims=True)

        def split(point: Floats) -> tuple[Floats, Floats]:
            return gain + unit * point[: gain.size].reshape(gain.shape), point[gain.size :]

        start = np.concatenate([np.zeros(gain.size), np.minimum(shares, 0.0)])
        trials *= (2 + 2 * count) // (1 + bool(self._last))
        point = evolve(lambda x: self._evaluate(*split(x))[0], start, 0.15, trials, self._rng)
        if (shape := self._evaluate(*split(point))[1]) is None:
            self._last = None
            raise TrainingError(
                "no set around the operating point was found that linear feedback keeps within the "
                "limits. The disturbance may be too large for the actions, or dt too long"
            )
        self._last = split(point)
        return shape

    def _first_guess(self, trials: int) -> tuple[Floats, Floats]:
        """The best of LQR's gains, with limits that are the same on both sides."""
        size, count = self._scaled.inputs.shape

        def split(point: Floats) -> tuple[Floats, Floats]:
            return self._lqr(point[:size]), np.append(np.tile(point[size:], 2), np.zeros(count))

        def cost(point: Floats) -> float:
            return self._evaluate(*split(point))[0]

        limited = np.isfinite(self._scaled.room).any(axis=0)
        grid = [
            np.concatenate([np.full(size, weight), np.where(limited, shrink, shrink + free)])
            for weight in range(-6, 7, 2)
            for shrink in (0.0, -0.5, -1.2, -2.2)
            for free in (0.0, -1.5)
        ]
        return split(evolve(cost, min(grid, key=cost), 0.6, trials, self._rng))

    def _lqr(self, weights: Floats) -> Floats:
        scaled = self._scaled
        costs = np.exp(np.clip(weights, -20.0, 20.0)), scaled.action_room.min(axis=0) ** -2.0
        try:
            return discrete_lqr(scaled.drift, scaled.inputs, *map(np.diag, costs))[0]
        except InvalidInputError:
            return np.zeros(scaled.inputs.T.shape)

    def _evaluate(self, gain: Floats, shares: Floats) -> tuple[float, Shape | None]:
        """``shares`` are the logarithms of how much of each limit, and of each input, is used."""
        scaled, size, pushes = self._scaled, gain.shape[1], self._pushes
        used = np.exp(np.clip(shares, -12.0, 0.0))
        low, high = reach = self._reach * used[: 2 * size].reshape(2, size)
        # Beyond zero a share has no effect, so a slight pull keeps the search from drifting off.
        drift = 0.02 * float(np.maximum(shares, 0.0).sum())
        with np.errstate(all="ignore"):
            corners = 1.05 * self._corners * np.where(self._corners < 0.0, low, high)
            inset = scaled.bulge(corners, self._actions, pushes[: len(corners)])
            low, high = np.minimum(reach, scaled.room - inset)
            if not (np.isfinite(inset).all() and min(low.min(), high.min()) > 0.0):
                return 4.0 * NO_SET + float(used.sum()) + drift, None
            down, up = 0.998 * scaled.action_room * used[2 * size :]
            limits = np.vstack(
                [
                    np.diag(-1.0 / low),
                    np.diag(1.0 / high),
                    gain / down[:, None],
                    -gain / up[:, None],
                ]
            )
            cost, shape = self._with_limits(gain, limits)
        finite = np.isfinite(scaled.room).ravel()
        return cost + drift - float(np.log(used[: 2 * size])[finite].sum()), shape

    def _with_limits(self, gain: Floats, limits: Floats) -> tuple[float, Shape | None]:
        scaled, size = self._scaled, gain.shape[1]
        loop = scaled.drift - scaled.inputs @ gain
        if (found := _faces(limits, loop)) is None:
            return 3.0 * NO_SET + float(np.abs(np.linalg.eigvals(loop)).max()), None
        normals = found[0].reshape(-1, size)
        reach = 1.0 / np.abs(limits[: 2 * size]).sum(axis=1).reshape(2, size).min(axis=0)
        normals = normals[np.abs(normals) @ reach >= 0.999]
        widths = np.sqrt(np.diag(np.linalg.inv(normals.T @ normals)))
        points = farthest(normals, self._aims / widths, reach)
        points = np.vstack([points, 0.5 * (points + np.roll(points, 1, axis=0))])
        following = scaled.step(points, scaled.action - points @ gain.T, self._pushes)
        if not np.isfinite(following).all():
            return 3.0 * NO_SET, None
        calm = following - self._pushes @ scaled.push_effects
        loop = np.linalg.lstsq(points, calm, rcond=None)[0].T
        if (found := _faces(limits, loop)) is None:
            return 2.5 * NO_SET, None
        rows, stride = found
        errors = calm - points @ loop.T
        flat = rows.reshape(-1, size)
        margins = self._caution * np.maximum((flat @ errors.T).max(axis=1), 0.0)
        margins += 1.05 * np.abs(flat @ scaled.push_effects.T) @ scaled.push
        spent = (stride * margins.reshape(rows.shape[:2]) + 1e-4) * _SPANS[:, None]
        offsets = 1.0 - np.cumsum(spent, axis=0) + spent
        if (least := float((offsets - spent).min())) <= 0.1:
            return NO_SET + 10.0 * float(np.log(1.1 - least)), None
        normals = (rows / offsets[..., None]).reshape(-1, size)
        values, axes = np.linalg.eigh(normals.T @ normals)
        gauges = (self._rays @ (normals @ axes / np.sqrt(values)).T).max(axis=1)
        volume = float(log_volume(gauges, size)) - 0.5 * float(np.log(values).sum())
        # The set should come near each limit, and must hold the starts.
        along = np.stack([-normals.min(axis=0), normals.max(axis=0)])
        nearness = -float(np.log(along * scaled.room)[np.isfinite(scaled.room)].sum())
        missed = np.log(max(1.06 * start_gauge(normals, scaled.starts), 1.0))
        return float(50.0 * missed - volume - nearness), Shape(gain, limits, loop, stride)


def start_gauge(normals: Floats, starts: Floats) -> float:
    """At most 1 if the polytope holds the box with these low and high corners."""
    return float(np.maximum(normals * starts[0], normals * starts[1]).sum(axis=1).max())


def _faces(limits: Floats, loop: Floats) -> tuple[Floats, float] | None:
    """Rows ``(steps, limits, size)`` and the stride, unless the loop is unstable or too slow."""
    rates = np.linalg.eigvals(loop) - 1.0
    if not np.abs(rates + 1.0).max() < 1.0:
        return None
    stride = max(1.0, 0.15 * float((-rates.real / np.square(np.abs(rates))).min()))
    if np.abs(1.0 + stride * rates).max() > 0.994:
        return None
    return chained_rows(limits, loop, stride, _STEPS), stride


def chained_rows(limits: Floats, loop: Floats, stride: float, steps: Any = slice(None)) -> Floats:
    """Each limit times each power of the strided loop: ``(steps, limits, size)``."""
    size = len(loop)
    powers, power = np.eye(size)[None], np.eye(size) + stride * (loop - np.eye(size))
    while len(powers) < 512:
        powers, power = np.concatenate([powers, powers @ power]), power @ power
    return np.asarray(limits @ powers[steps])
