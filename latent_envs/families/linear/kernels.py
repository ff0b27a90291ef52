"""Compiled filters and monitors for a linear model.

Everything that a kernel reads is packed into one array, because numba's call cost grows with each
argument. The kernels pass offsets into it and no slices, whose references would be counted.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from latent_envs.arrays import ROUNDING, Array, Floats
from latent_envs.compiled import compiled
from latent_envs.control.nearest import nearest, new_rows
from latent_envs.families.linear.model import LinearModel, PolytopeBarrier, QuadraticLyapunov
from latent_envs.models import Certificate
from latent_envs.models.certificate import FILTER_ALLOWANCE
from latent_envs.models.rule import (
    BACKUP,
    CHANGED,
    CORRECTED,
    INFEASIBLE,
    NOT_FINITE,
    PASSED,
    UNCERTIFIED,
    Rule,
)

_HEADER = 13
# The search for the worst face keeps its index in the last bits of its value. That blurs the
# values by 2⁻³⁶, well within what FILTER_ALLOWANCE and the proofs leave.
_INDEX_MASK = 2**16 - 1
# Products of two numbers below this cannot overflow.
_LARGEST = 1e100
_MOST_CUTS = 48


class Tables(NamedTuple):
    """Sizes, constants, and where each table starts. ``rows`` is transposed.

    It holds a polytope's normals or V's factor, padded with zeros to a multiple of three columns.
    """

    size: int
    latent: int
    inputs: int
    faces: int
    walls: int
    barrier: bool
    direct: bool
    single: bool
    rate: float
    level: float
    gamma: float
    ceiling: float
    central: bool
    rest_action: int
    rest_state: int
    encoder: int
    domain: int
    gain: int
    dynamics: int
    margins: int
    rows: int


def pack_tables(model: LinearModel, certificate: Certificate) -> Floats | None:
    """The kernels' array, or ``None`` if they do not serve this model and certificate."""
    function, domain, size = certificate.function, certificate.domain, model.latent_size
    if isinstance(function, PolytopeBarrier) and certificate.kind == "barrier":
        rows, margins, gain = function.normals, function.margins, function.backup_gain
    elif isinstance(function, QuadraticLyapunov) and certificate.kind == "lyapunov":
        rows, margins, gain = function.factor, np.zeros(size), model.gain
    else:
        return None
    walls: Any = [] if domain is None else np.column_stack([domain.normals, domain.offsets])
    fits = rows.shape[1] == size and gain.shape == model.gain.shape and 0 < len(rows) <= _INDEX_MASK
    if not (fits and np.shape(walls)[1:] in ((), (model.state_size + 1,))):
        return None
    if max(np.abs(rows).max(), np.abs(margins).max()) >= _LARGEST:
        return None
    level = -np.inf if certificate.vacuous else certificate.invariant_level
    header = [
        *(model.state_size, size, model.action_size, len(rows), len(walls)),
        *(certificate.kind == "barrier", bool(getattr(function, "direct_backup", False))),
        *(model.action_low.dtype == np.float32, certificate.rate, level, certificate.gamma),
        *(function.ceiling, bool(getattr(function, "central_backup", False))),
    ]
    parts = (
        *(header, model.action_low, model.action_high, model.operating_action),
        *(model.operating_state, model.encoder, walls, gain),
        *(np.hstack([model.dynamics, model.inputs]), margins),
        *(rows.T, np.zeros((-size % 3, len(rows)))),
    )
    return np.concatenate([np.ravel(np.asarray(part, np.float64)) for part in parts])


@compiled
def _unpack(data: Floats) -> Tables:
    n, k, m, faces, walls = int(data[0]), int(data[1]), int(data[2]), int(data[3]), int(data[4])
    encoder = _HEADER + 3 * m + n
    gain = encoder + k * n + walls * (n + 1)
    margins = gain + m * k + k * (k + m)
    return Tables(
        n, k, m, faces, walls, data[5] != 0.0, data[6] != 0.0, data[7] != 0.0,
        data[8], data[9], data[10], data[11], data[12] != 0.0, _HEADER + 2 * m, _HEADER + 3 * m,
        encoder, encoder + k * n, gain, gain + m * k, margins, margins + faces,
    )  # fmt: skip


@compiled
def _new_work(t: Tables) -> Floats:
    """Room for two latent states, each padded like ``rows``, and then a value for each face."""
    work = np.empty(2 * (t.latent + 2) + t.faces)
    for index in range(2 * (t.latent + 2)):
        work[index] = 0.0
    return work


@compiled
def _face(data: Floats, t: Tables, work: Floats, at: int, face: int) -> float:
    total = 0.0
    for column in range(t.latent):
        total += data[t.rows + column * t.faces + face] * work[at + column]
    return total


@compiled
def _worst_face(data: Floats, t: Tables, work: Floats, at: int, weight: float) -> tuple[int, float]:
    """The largest normal·z + weight·margin, and its face. It is infinite if z is too large.

    Positive floats are ordered as their bits are, and a maximum of integers is vectorised. With a
    negative weight, every value below zero is given as zero.
    """
    for column in range(t.latent):
        if not abs(work[at + column]) < _LARGEST:
            return 0, math.inf
    count, sums, best = np.uint64(t.faces), np.uint64(2 * (t.latent + 2)), np.int64(-1)
    margins, last = np.uint64(t.margins), (t.latent - 1) // 3 * 3
    for column in range(0, last + 1, 3):
        a, b, c = work[at + column], work[at + column + 1], work[at + column + 2]
        p = np.uint64(t.rows + column * t.faces)
        q, r = p + count, p + count + count
        source, start, factor = (data, margins, weight) if column == 0 else (work, sums, 1.0)
        if column < last:
            for i in range(count):
                part = data[p + i] * a + data[q + i] * b + data[r + i] * c
                work[sums + i] = part + factor * (
                    data[start + i] if column == 0 else work[start + i]
                )
            continue
        for i in range(count):
            part = data[p + i] * a + data[q + i] * b + data[r + i] * c + factor * source[start + i]
            best = max(best, (np.float64(part).view(np.int64) & ~_INDEX_MASK) | np.int64(i))
    if best >= 0:
        face = int(best & _INDEX_MASK)
        return face, _face(data, t, work, at, face) + weight * data[t.margins + face]
    face, most = 0, -math.inf if weight >= 0.0 else 0.0
    for index in range(t.faces if weight >= 0.0 else 0):
        value = _face(data, t, work, at, index) + weight * data[t.margins + index]
        face, most = (index, value) if value > most else (face, most)
    return face, most


@compiled
def _square(data: Floats, t: Tables, work: Floats, at: int) -> float:
    total = 0.0
    for row in range(t.faces):
        total += _face(data, t, work, at, row) ** 2
    return total


@compiled
def _locate(
    data: Floats, t: Tables, states: Floats, row: int, work: Floats, at: int, allowance: float
) -> tuple[float, bool]:
    """Encode a state into ``work``. Return h or V, and whether it is in the set and domain."""
    n = t.size
    for i in range(t.latent):
        total = 0.0
        for j in range(n):
            total += data[t.encoder + i * n + j] * (states[row, j] - data[t.rest_state + j])
        work[at + i] = total
    if t.barrier:
        value = 1.0 - _worst_face(data, t, work, at, 0.0)[1]
        inside = value >= t.level - allowance
    else:
        value = _square(data, t, work, at)
        inside = value <= t.level + allowance
    inside &= math.isfinite(value)
    for wall in range(t.domain, t.gain, n + 1):
        total = 0.0
        for j in range(n):
            total += data[wall + j] * states[row, j]
        inside &= total <= data[wall + n]
    return value, inside


@compiled
def _predict(data: Floats, t: Tables, work: Floats, action: Floats, i: int) -> float:
    """One entry of z⁺, from the z at the start of ``work``."""
    at, total = t.dynamics + i * (t.latent + t.inputs), 0.0
    for j in range(t.latent):
        total += data[at + j] * work[j]
    for j in range(t.inputs):
        total += data[at + t.latent + j] * (action[j] - data[t.rest_action + j])
    return total


@compiled
def _outcome(data: Floats, t: Tables, work: Floats, action: Floats) -> tuple[int, float]:
    """The worst face's normal·z⁺ + margin, or V(z⁺), under this action."""
    at = t.latent + 2
    for i in range(t.latent):
        work[at + i] = _predict(data, t, work, action, i)
    return _worst_face(data, t, work, at, 1.0) if t.barrier else (0, _square(data, t, work, at))


@compiled
def _as_sent(data: Floats, t: Tables, j: int, value: float) -> float:
    value = min(max(value, data[_HEADER + j]), data[_HEADER + t.inputs + j])
    return np.float64(np.float32(value)) if t.single else value


@compiled
def _slope(data: Floats, t: Tables, face: int, j: int) -> float:
    """Of one row's value at z⁺, in one input."""
    total = 0.0
    for i in range(t.latent):
        entry = data[t.dynamics + i * (t.latent + t.inputs) + t.latent + j]
        total += data[t.rows + i * t.faces + face] * entry
    return total


@compiled
def _cut(
    data: Floats, t: Tables, work: Floats, face: int, value: float, ceiling: float, u: Floats,
    cuts: Floats, row: int,
) -> None:  # fmt: skip
    """Write a half-space that holds every allowed action but not ``u``, a rounding too tight."""
    at, offset = t.latent + 2, value - ceiling
    if not t.barrier:
        # The tangent of √V, which is exact along a ray.
        offset = value - math.sqrt(value * max(ceiling, 0.0))
    for j in range(t.inputs):
        slope = _slope(data, t, face, j) if t.barrier else 0.0
        for i in range(0 if t.barrier else t.faces):
            slope += _face(data, t, work, at, i) * _slope(data, t, i, j)
        # A cut can move the action anywhere in the box, or for V, nearer to rest.
        reach = max(-data[_HEADER + j], data[_HEADER + t.inputs + j]) if t.barrier else abs(u[j])
        cuts[row, j] = -slope
        offset += abs(slope) * (1.2e-7 * reach + 1e-13) - slope * u[j]
    cuts[row, t.inputs] = offset


@compiled
def _centre(data: Floats, t: Tables, work: Floats, u: Floats) -> None:
    """Move the one input to the middle of the actions that keep h ≥ 0, if there are any."""
    low, high = data[_HEADER], data[_HEADER + 1]
    _outcome(data, t, work, u)
    for face in range(t.faces):
        room = 1.0 - data[t.margins + face] - _face(data, t, work, t.latent + 2, face)
        slope = _slope(data, t, face, 0)
        if slope > 0.0:
            high = min(high, u[0] + room / slope)
        elif slope < 0.0:
            low = max(low, u[0] + room / slope)
    if low <= high:
        u[0] = _as_sent(data, t, 0, 0.5 * (low + high))


@compiled
def _filter_rows(data: Floats, states: Floats, actions: Floats) -> Array:
    """Replace each proposed action by the filtered one, and return the codes."""
    t, codes = _unpack(data), np.empty(len(states), np.int64)
    m, work, cuts = t.inputs, _new_work(t), new_rows(_MOST_CUTS, t.inputs)
    wanted, u, box = np.empty(m), np.empty(m), data[_HEADER : t.rest_action]
    for row in range(len(states)):
        finite = True
        for j in range(t.size):
            finite &= math.isfinite(states[row, j])
        for j in range(m):
            finite &= math.isfinite(actions[row, j])
            u[j] = wanted[j] = _as_sent(data, t, j, actions[row, j])
        if not finite:
            codes[row] = NOT_FINITE
            continue
        value, inside = _locate(data, t, states, row, work, 0, FILTER_ALLOWANCE)
        ceiling = 1.0 - (1.0 - t.rate) * value if t.barrier else t.rate * value
        if inside and not t.barrier:
            ceiling = min(ceiling, t.ceiling)
        # Project on the inequalities that have failed so far, until the action meets them all.
        status = INFEASIBLE
        for count in range(_MOST_CUTS if math.isfinite(ceiling) else 0):
            face, reached = _outcome(data, t, work, u)
            if reached <= ceiling:
                status = CORRECTED if count else PASSED
                break
            _cut(data, t, work, face, reached, ceiling, u, cuts, count)
            if not (math.isfinite(reached) and nearest(wanted, cuts, count + 1, box, u)):
                break
            for j in range(m):
                u[j] = _as_sent(data, t, j, u[j])
        if status == INFEASIBLE:
            for j in range(m):
                rest = backup = data[t.rest_action + j]
                for i in range(t.latent):
                    backup -= data[t.gain + j * t.latent + i] * work[i]
                u[j] = _as_sent(data, t, j, rest if math.isnan(backup) else backup)
            if t.central and inside:
                _centre(data, t, work, u)
            # A Lyapunov certificate covers its own controller. A barrier's must keep h ≥ 0.
            if inside and (t.direct or not t.barrier or _outcome(data, t, work, u)[1] <= 1.0):
                status = BACKUP
        elif not inside:
            status = UNCERTIFIED
        changed = False
        for j in range(m):
            actions[row, j] = u[j]
            changed |= u[j] != wanted[j]
        codes[row] = status + CHANGED * changed
    return codes


@compiled
def _as_row(state: Array) -> Floats:
    row = np.empty((1, len(state)))
    for j in range(len(state)):
        row[0, j] = state[j]
    return row


@compiled
def _filter_one(data: Floats, state: Floats, proposal: Array, action: Array) -> int:
    chosen = _as_row(proposal)
    codes = _filter_rows(data, _as_row(state), chosen)
    for j in range(len(action)):
        action[j] = chosen[0, j]
    return int(codes[0])


@compiled
def _check_row(
    data: Floats, t: Tables, states: Floats, following: Floats, row: int, u: Floats, work: Floats
) -> tuple[bool, float, float]:
    at, square = t.latent + 2, 0.0
    certified = _locate(data, t, states, row, work, 0, FILTER_ALLOWANCE)[1]
    value, ends_inside = _locate(data, t, following, row, work, at, ROUNDING)
    for j in range(t.inputs):
        u[j] = min(max(u[j], data[_HEADER + j]), data[_HEADER + t.inputs + j])
    for i in range(t.latent):
        work[at + i] -= _predict(data, t, work, u, i)
        square += work[at + i] * work[at + i]
    norm = math.sqrt(square)
    certified &= ends_inside and norm <= t.gamma + ROUNDING
    if certified and t.barrier:
        certified = _worst_face(data, t, work, at, -1.0)[1] <= ROUNDING
    return certified, value, norm


@compiled
def check_steps(
    data: Floats, states: Floats, actions: Array, following: Floats
) -> tuple[Array, Floats, Floats]:
    """Whether each step keeps to the certificate, h or V after it, and the model's error on it."""
    t, count = _unpack(data), len(states)
    certified, values, errors = np.empty(count, np.bool_), np.empty(count), np.empty(count)
    work, u = _new_work(t), np.empty(t.inputs)
    for row in range(count):
        for j in range(t.inputs):
            u[j] = actions[row, j]
        certified[row], values[row], errors[row] = _check_row(
            data, t, states, following, row, u, work
        )
    return certified, values, errors


@compiled
def check_step(
    data: Floats, state: Floats, action: Array, following: Floats
) -> tuple[bool, float, float]:
    t, u = _unpack(data), np.empty(len(action))
    for j in range(len(u)):
        u[j] = action[j]
    return _check_row(data, t, _as_row(state), _as_row(following), 0, u, _new_work(t))


@compiled
def _contains(data: Floats, state: Floats) -> bool:
    t = _unpack(data)
    return _locate(data, t, _as_row(state), 0, _new_work(t), 0, FILTER_ALLOWANCE)[1]


class LinearRule(Rule):
    def __init__(self, certificate: Certificate, data: Floats) -> None:
        super().__init__(certificate)
        self._data = data

    def contains(self, state: Floats) -> bool:
        return _contains(self._data, state)

    def apply(self, state: Floats, proposal: Array, action: Array) -> int:
        return _filter_one(self._data, state, proposal, action)

    def apply_batch(self, states: Floats, proposals: Array, actions: Array) -> Array:
        chosen = proposals.astype(np.float64, order="C")
        codes = _filter_rows(self._data, states, chosen)
        actions[:] = chosen
        return codes
