"""Choosing the backup gain and the limits, so that the certified set is large and holds the starts.

Wide limits let the equations stray far from a linear model, and a high gain magnifies the sensor
error. The search weighs these on estimates. A proof comes later.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.control.lqr import discrete_lqr
from latent_envs.errors import InvalidInputError, TrainingError
from latent_envs.families.linear.learning.evolution import evolve
from latent_envs.families.linear.learning.invariant import directions, log_volume
from latent_envs.families.linear.learning.shaping import Scaled, start_gauge
from latent_envs.families.linear.learning.vertices import farthest
from latent_envs.families.sensed.chains import HORIZON, Plant, chain_faces, decay_of
from latent_envs.systems.sensing import EXACT

_SKETCH = np.unique(np.geomspace(1, HORIZON, 32).astype(int) - 1)
# A cost from this up means that there is no set.
_NO_SET = 1e3
# Where there is no limit, the set may reach this many times the coordinate's usual size.
_FREE_REACH = 6.0


class Candidate(NamedTuple):
    """``reach`` is how far each coordinate may go down and up from the operating point."""

    gain: Floats
    reach: Floats
    plant: Plant


def limits_of(reach: Floats) -> Floats:
    return np.vstack([np.diag(-1.0 / reach[0]), np.diag(1.0 / reach[1])])


def fitted(plant: Plant, scaled: Scaled, points: Floats, pushes: Floats) -> Plant:
    """With the A and B that fit steps from these latent states and inputs, and their errors."""
    size = len(plant.drift)
    following = scaled.step(points[:, :size], scaled.action + points[:, size:], pushes)
    calm = following - pushes @ scaled.push_effects
    if not np.isfinite(calm).all():
        raise TrainingError("the equations are not finite everywhere in the set")
    known = np.hstack([plant.drift, plant.inputs]).T
    both = known + np.linalg.lstsq(points, calm - points @ known, rcond=None)[0]
    return replace(plant, drift=both[:size].T, inputs=both[size:].T, errors=calm - points @ both)


class GainSearch:
    """The backup uses this ``share`` of each input's room."""

    def __init__(self, scaled: Scaled, share: float, rng: np.random.Generator) -> None:
        self._scaled, self._rng, system = scaled, rng, scaled.system
        size, sensing = len(scaled.scale), system.sensing or EXACT
        self._linear = Plant(
            drift=scaled.drift,
            inputs=scaled.inputs,
            errors=np.zeros((1, size)),
            headroom=0.0,
            blur=np.zeros(size),
            pushes=scaled.push_effects * scaled.push[:, None],
            noise=scaled.encoder @ sensing.bounds(system.state_size),
            action_room=share * scaled.action_room,
            rounding=2.0**-22
            * np.abs([*system.action_bounds, scaled.action_room.sum(axis=0)]).max(axis=0),
            delay=sensing.delay,
        )
        self._rays, count = directions(rng, 100 * size, size), 8 * size
        aims = rng.normal(size=(count, size))
        aims *= np.where(rng.random(aims.shape) < 2.5 / size, 1.0, 0.05)
        self._aims = np.vstack([aims, -aims])
        # The samples are vertices, points between two of them, and points further in.
        # Each is tried under two opposite corners of the action box.
        units, others = np.eye(2 * count), rng.permutation(count)
        others = np.append(others, others + count)
        shares = np.tile(rng.uniform(0.0, 0.5, (count, 1)), (2, 1))
        between = units + shares * (units[others] - units)
        inwards = units + 0.7 * shares * (np.roll(units, count, axis=0) - units)
        self._blends = np.vstack([units, between, inwards] * 2)
        highs = rng.random((6 * count, system.action_size)) < 0.5
        down, up = scaled.action_room
        self._corners = np.where(np.vstack([highs, ~highs]), up, -down)
        self._inputs = share * self._corners
        self._pushes = scaled.push * rng.choice([-1.0, 1.0], (12 * count, len(scaled.push)))
        self._widest = np.where(np.isfinite(scaled.room), scaled.room, _FREE_REACH)

    def best(self, caution: float, effort: float) -> Candidate:
        """First among LQR's gains, and then among all. ``caution`` is the errors' headroom."""
        size, self._caution = len(self._scaled.scale), caution
        limited, trials = np.isfinite(self._scaled.room).any(axis=0), int(effort * 100 * size)

        def by_weights(point: Floats) -> tuple[Floats, Floats]:
            return self._lqr(point[:size]), np.tile(point[size:], 2)

        def first_cost(point: Floats) -> float:
            return self._evaluate(*by_weights(point))[0]

        grid = [
            np.concatenate([np.full(size, weight), np.where(limited, shrink, shrink + free)])
            for weight in range(-6, 7, 2)
            for shrink in (0.0, -0.5, -1.2)
            for free in (0.0, -1.5)
        ]
        point = evolve(first_cost, min(grid, key=first_cost), 0.6, trials, self._rng)
        gain, shares = by_weights(point)
        unit = 0.5 * np.abs(gain) + 0.03 * np.abs(gain).max(axis=1, keepdims=True)

        def by_entries(point: Floats) -> tuple[Floats, Floats]:
            changed = gain + unit * point[: gain.size].reshape(gain.shape)
            return changed, np.resize(point[gain.size :], 2 * size)

        rooms = np.hstack([self._scaled.room, self._scaled.action_room])
        free = size if np.array_equal(*rooms) else 2 * size
        start = np.concatenate([np.zeros(gain.size), np.minimum(shares[:free], 0.0)])
        point = evolve(
            lambda x: self._evaluate(*by_entries(x))[0], start, 0.15, 2 * trials, self._rng
        )
        if (candidate := self._evaluate(*by_entries(point))[1]) is None:
            raise TrainingError("no linear feedback was found that keeps the starts safe")
        return candidate

    def _lqr(self, weights: Floats) -> Floats:
        scaled = self._scaled
        costs = np.exp(np.clip(weights, -20.0, 20.0)), self._linear.action_room.min(axis=0) ** -2.0
        try:
            return discrete_lqr(scaled.drift, scaled.inputs, *map(np.diag, costs))[0]
        except InvalidInputError:
            return np.zeros(scaled.inputs.T.shape)

    def _evaluate(self, gain: Floats, shares: Floats) -> tuple[float, Candidate | None]:
        """``shares`` are the logarithms of how much of each limit is used."""
        reach = self._widest * np.exp(np.clip(shares, -12.0, 0.0)).reshape(2, -1)
        # Beyond zero a share has no effect, so a slight pull keeps the search from drifting off.
        pull = 0.02 * float(np.maximum(shares, 0.0).sum())
        with np.errstate(all="ignore"):
            try:
                cost, candidate = self._within(gain, reach)
            except (TrainingError, np.linalg.LinAlgError):
                cost, candidate = 4.0 * _NO_SET + float(reach.sum()), None
        return (cost + pull if np.isfinite(cost) else 5.0 * _NO_SET), candidate

    def _within(self, gain: Floats, reach: Floats) -> tuple[float, Candidate | None]:
        scaled, size = self._scaled, gain.shape[1]
        if (decay := decay_of(scaled.drift - scaled.inputs @ gain)[1]) > 0.99:
            return 3.0 * _NO_SET + decay, None
        # The errors are taken on the set that there would be without them.
        rows = chain_faces(replace(self._linear, delay=0), gain, limits_of(reach), _SKETCH).rows
        rows = rows[np.abs(rows) @ reach.max(axis=0) >= 0.999]
        widths = np.sqrt(np.diag(np.linalg.inv(rows.T @ rows)))
        states = farthest(rows, self._aims / widths, reach.max(axis=0))
        states = self._blends @ states
        inset = scaled.bulge(states, scaled.action + self._corners, self._pushes)
        if not ((reach := np.minimum(reach, scaled.room - inset)) > 0.0).all():
            raise TrainingError("one step crosses the whole set")
        plant = fitted(self._linear, scaled, np.hstack([states, self._inputs]), self._pushes)
        plant = replace(plant, headroom=self._caution)
        if (decay := decay_of(plant.drift - plant.inputs @ gain)[1]) > 0.99:
            return 2.0 * _NO_SET + decay, None
        faces = chain_faces(plant, gain, limits_of(reach), _SKETCH)
        if (least := float(faces.inner.min())) <= 0.03:
            return _NO_SET + 10.0 * float(np.log(1.03 - least)), None
        normals = faces.rows[:, :size] / faces.inner[:, None]
        values, axes = np.linalg.eigh(normals.T @ normals)
        gauges = (self._rays @ (normals @ axes / np.sqrt(values)).T).max(axis=1)
        volume = float(log_volume(gauges, size)) - 0.5 * float(np.log(values).sum())
        # The set should come near each limit, and must hold the starts.
        along = np.stack([-normals.min(axis=0), normals.max(axis=0)])
        nearness = -float(np.log(along * scaled.room)[np.isfinite(scaled.room)].sum())
        needed = start_gauge(normals, scaled.starts)
        cost = 50.0 * float(np.log(max(1.06 * needed, 1.0))) - volume - 0.5 * nearness
        # A set whose faces are all but spent would not survive a slightly larger error.
        cost += 10.0 * max(0.2 - least, 0.0)
        return cost, Candidate(gain, reach, plant) if needed < 1.0 else None
