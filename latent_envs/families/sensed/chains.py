"""The faces of the largest sets that a linear backup keeps invariant under an error and a delay.

With x⁺ = A·x + B·u + w, let yⱼ be the state that is predicted j steps ahead through the actions in
flight. Then yⱼ⁺ = yⱼ₊₁ + Aʲ·w for j < k. Under the backup u = −K·yₖ, and with M = A − B·K,

    yₖ⁺ = M·yₖ + Aᵏ·w + B·r,        where r is what a sensor error does to the action.

So a limit g·x ≤ 1 starts a chain of faces g·y₀, …, g·yₖ, g·M·yₖ, g·M²·yₖ, …, and each is lower than
the last by what w and r can add to that one. The inner set's faces are lower again, by twice the
most that a sensor error has added to any face of the chain so far.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from latent_envs.arrays import Array, Floats

HORIZON = 512
# Given up on each face, so that the backup holds with room for rounding.
_SLACK = 2e-6


@dataclass(frozen=True, eq=False)
class Plant:
    """A and B about the operating point, and what is known of w and of the sensor error.

    ``errors`` are samples of w with no disturbance, which ``headroom`` and ``blur`` widen. Each row
    of ``pushes`` is what one entry of the disturbance adds at its bound. ``noise`` bounds the
    sensor error, and ``action_room`` is how far the backup may take each input down and up.
    ``rounding`` is more than a cast to float32 can change an input.
    """

    drift: Floats
    inputs: Floats
    errors: Floats
    headroom: float
    blur: Floats
    pushes: Floats
    noise: Floats
    action_room: Floats
    rounding: Floats
    delay: int

    def support(self, rows: Floats) -> Floats:
        """A bound on row·w for each row."""
        seen = np.maximum((rows @ self.errors.T).max(axis=-1), 0.0)
        # Errors that cancel along a face do not cancel in the prover's bounds.
        blur = self.blur + 0.1 * self.headroom * np.abs(self.errors).max(axis=0) + 1e-7
        pushed = np.abs(rows @ self.pushes.T).sum(axis=-1)
        return np.asarray((1.0 + self.headroom) * seen + 1.01 * pushed + np.abs(rows) @ blur)

    def predictors(self) -> Floats:
        """For j from 0 to k, the matrix that takes the full state to yⱼ."""
        size, count = self.inputs.shape
        found = [np.eye(size, size + self.delay * count)]
        for index in range(self.delay):
            found.append(self.drift @ found[-1])
            found[-1][:, size + index * count :][:, :count] += self.inputs
        return np.array(found)


class Faces(NamedTuple):
    """rows·(full state) ≤ ``outer`` or ``inner``. ``shown`` is what a sensor error can add."""

    rows: Floats
    outer: Floats
    inner: Floats
    shown: Floats

    def select(self, chosen: Array) -> "Faces":
        return Faces(*(column[chosen] for column in self))


def decay_of(loop: Floats) -> tuple[float, float]:
    """The stride that shortens the chains, and the slowest decay of one stride.

    A set that I + stride·(M − I) keeps under ``stride`` times the errors is kept by M too.
    """
    rates = np.linalg.eigvals(loop) - 1.0
    stride = 1.0
    if np.abs(rates + 1.0).max() < 1.0:
        stride = max(1.0, 0.15 * float((-rates.real / np.square(np.abs(rates))).min()))
    return stride, float(np.abs(1.0 + stride * rates).max())


def chain_faces(plant: Plant, gain: Floats, limits: Floats, steps: Array) -> Faces:
    """The faces at these ``steps`` of each chain. With every step below HORIZON, they are exact."""
    size, predictors = len(plant.drift), plant.predictors()
    ahead, loop = predictors[-1], plant.drift - plant.inputs @ gain
    shake = np.abs(gain @ ahead[:, :size]) @ plant.noise + plant.rounding
    stride = decay_of(loop)[0]
    powers, power = np.eye(size)[None], np.eye(size) + stride * (loop - np.eye(size))
    while len(powers) < HORIZON:
        powers, power = np.concatenate([powers, powers @ power]), power @ power
    down, up = plant.action_room
    starts = np.vstack([limits, gain / down[:, None], -gain / up[:, None]])
    late = starts @ powers[steps]
    # An input's limit starts its chain at yₖ.
    early = np.vstack([limits, 0.0 * gain, 0.0 * gain]) @ predictors[:-1]
    rows = np.concatenate([early, late @ ahead])
    spent = plant.support(rows[..., :size]) + _SLACK
    spent[plant.delay :] += np.abs(late @ plant.inputs) @ shake
    spent[plant.delay :] *= stride * np.diff(steps, append=HORIZON)[:, None]
    first = np.concatenate([np.ones(len(limits)), 0.999 - shake / down, 0.999 - shake / up])
    outer = first - np.cumsum(spent, axis=0) + spent
    shown = np.abs(rows[..., :size]) @ plant.noise
    inner = outer - 2.0 * np.maximum.accumulate(shown) - _SLACK
    return Faces(rows.reshape(-1, rows.shape[-1]), outer.ravel(), inner.ravel(), shown.ravel())


def flight_faces(plant: Plant) -> Faces:
    """Faces that keep each action in flight within the backup's room. The newer, the tighter."""
    size, count = plant.inputs.shape
    down, up = np.tile(plant.action_room, plant.delay)
    units = np.eye(size + plant.delay * count)[size:]
    levels = np.tile(1.0 - 2.0 * _SLACK * np.arange(plant.delay).repeat(count), 2)
    rows = np.vstack([-units / down[:, None], units / up[:, None]])
    return Faces(rows, levels, levels - _SLACK, 0.0 * levels)
