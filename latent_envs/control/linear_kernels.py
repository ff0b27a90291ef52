"""Compiled filters and monitors for a linear model.

With one input, the actions that meet either condition form an interval. Everything that a kernel
reads is packed into one array, because numba's call cost grows with each argument.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from latent_envs.arrays import ROUNDING, Array, Floats
from latent_envs.compiled import compiled
from latent_envs.control.rule import (
    BACKUP,
    CHANGED,
    CORRECTED,
    INFEASIBLE,
    NOT_FINITE,
    PASSED,
    UNCERTIFIED,
    Rule,
)
from latent_envs.models import Certificate, LinearModel
from latent_envs.models.certificate import FILTER_ALLOWANCE
from latent_envs.models.linear import PolytopeBarrier, QuadraticLyapunov

_HEADER = 12


class Tables(NamedTuple):
    """A model and one certificate. ``rows`` is a polytope's normals or V's factor, transposed."""

    barrier: bool
    rate: float
    level: float
    gamma: float
    low: float
    high: float
    rest_action: float
    ceiling: float
    rest_state: Floats
    encoder: Floats
    domain_normals: Floats
    domain_offsets: Floats
    gain: Floats
    rows: Floats
    drift_rows: Floats
    input_row: Floats
    margins: Floats


def pack_tables(model: LinearModel, certificate: Certificate) -> Floats | None:
    """The kernels' array, or ``None`` if they do not serve this model and certificate."""
    function, domain = certificate.function, certificate.domain
    if model.action_size != 1 or model.action_low.dtype != np.float32:
        return None
    if isinstance(function, PolytopeBarrier) and certificate.kind == "barrier":
        rows, margins, gain = function.normals, function.margins, function.backup_gain
    elif isinstance(function, QuadraticLyapunov) and certificate.kind == "lyapunov":
        rows, margins, gain = function.factor, np.zeros(model.latent_size), model.gain
    else:
        return None
    faces: tuple[Any, Any] = ([], []) if domain is None else (domain.normals, domain.offsets)
    level = -np.inf if certificate.vacuous else certificate.invariant_level
    header = [
        *(model.state_size, model.latent_size, len(rows), len(faces[1])),
        *(certificate.kind == "barrier", certificate.rate, level, certificate.gamma),
        *(model.action_low[0], model.action_high[0], model.operating_action[0], function.ceiling),
    ]
    products = (rows.T, (rows @ model.dynamics).T, rows @ model.inputs, margins)
    parts = (header, model.operating_state, model.encoder, *faces, gain, *products)
    tail = (model.dynamics, model.inputs)
    return np.concatenate([np.ravel(np.asarray(part, np.float64)) for part in (*parts, *tail)])


@compiled
def _unpack(data: Floats) -> Tables:
    size, latent, count, faces = int(data[0]), int(data[1]), int(data[2]), int(data[3])
    a = _HEADER + size
    b = a + latent * size
    c = b + faces * size
    d = c + faces
    e = d + latent
    f = e + latent * count
    g = f + latent * count
    return Tables(
        data[4] != 0.0, data[5], data[6], data[7], data[8], data[9], data[10], data[11],
        data[_HEADER:a], data[a:b], data[b:c], data[c:d], data[d:e], data[e:f], data[f:g],
        data[g : g + count], data[g + count : g + 2 * count],
    )  # fmt: skip


@compiled
def _encode(tables: Tables, state: Floats, latent: Floats) -> None:
    size = len(state)
    for row in range(len(latent)):
        total = 0.0
        for index in range(size):
            total += tables.encoder[row * size + index] * (state[index] - tables.rest_state[index])
        latent[row] = total


@compiled
def _product(transposed: Floats, vector: Floats, result: Floats) -> None:
    count = len(result)
    result[:] = 0.0
    for column in range(len(vector)):
        entries, factor = transposed[column * count : (column + 1) * count], vector[column]
        for row in range(count):
            result[row] += entries[row] * factor


@compiled
def _locate(
    tables: Tables, state: Floats, latent: Floats, work: Floats, allowance: float
) -> tuple[float, bool]:
    """Encode the state. Return h or V, and whether it is in the certified set and domain."""
    _encode(tables, state, latent)
    _product(tables.rows, latent, work)
    largest, square = -math.inf, 0.0
    for entry in work:
        largest = max(largest, entry)
        square += entry * entry
    value = 1.0 - largest if tables.barrier else square
    inside = (
        value >= tables.level - allowance if tables.barrier else value <= tables.level + allowance
    )
    inside &= math.isfinite(square)
    size = len(state)
    for face in range(len(tables.domain_offsets)):
        total = 0.0
        for index in range(size):
            total += tables.domain_normals[face * size + index] * state[index]
        inside &= total <= tables.domain_offsets[face]
    return value, inside


@compiled
def _meets(tables: Tables, drift: Floats, action: float, ceiling: float) -> bool:
    """Whether V(z⁺), or every face's normal·z⁺ + margin, is at most ``ceiling``."""
    shift, square, met = action - tables.rest_action, 0.0, 0
    if tables.barrier:
        for row in range(len(drift)):
            met += drift[row] + tables.input_row[row] * shift + tables.margins[row] <= ceiling
        return met == len(drift)
    for row in range(len(drift)):
        square += (drift[row] + tables.input_row[row] * shift) ** 2
    return square <= ceiling


@compiled
def _interval(tables: Tables, drift: Floats, ceiling: float) -> tuple[float, float]:
    """The ends of the set of u − u₀ that ``_meets`` accepts; NaN or crossed if it is empty."""
    low, high, slopes = -math.inf, math.inf, tables.input_row
    if tables.barrier:
        for row in range(len(drift)):
            edge = (ceiling - tables.margins[row] - drift[row]) / slopes[row]
            high = min(high, edge if slopes[row] > 0.0 else math.inf)
            low = max(low, edge if slopes[row] < 0.0 else -math.inf)
        return low, high
    square, cross, constant = 0.0, 0.0, -ceiling
    for row in range(len(drift)):
        square += slopes[row] * slopes[row]
        cross += slopes[row] * drift[row]
        constant += drift[row] * drift[row]
    root = np.sqrt(cross * cross - square * constant)
    return (-cross - root) / square, (-cross + root) / square


@compiled
def _as_sent(tables: Tables, action: float) -> float:
    return np.float64(np.float32(min(max(action, tables.low), tables.high)))


@compiled
def _filter(
    tables: Tables, state: Floats, raw: float, latent: Floats, drift: Floats
) -> tuple[float, int]:
    for entry in state:
        if not (math.isfinite(entry) and math.isfinite(raw)):
            return 0.0, NOT_FINITE
    value, inside = _locate(tables, state, latent, drift, FILTER_ALLOWANCE)
    _product(tables.drift_rows, latent, drift)
    ceiling = 1.0 - (1.0 - tables.rate) * value if tables.barrier else tables.rate * value
    if inside and not tables.barrier:
        ceiling = min(ceiling, tables.ceiling)
    action = proposal = _as_sent(tables, raw)
    status = PASSED
    if not (math.isfinite(ceiling) and _meets(tables, drift, action, ceiling)):
        low, high = _interval(tables, drift, ceiling)
        low, high = low + tables.rest_action, high + tables.rest_action
        nearest = min(max(proposal, low), high)
        # Aim one float32 rounding inside the interval.
        padding = min(1.2e-7 * abs(nearest) + 1e-13, 0.5 * (high - low))
        action = _as_sent(tables, min(max(proposal, low + padding), high - padding))
        status = CORRECTED
        if not (low <= high and math.isfinite(ceiling) and _meets(tables, drift, action, ceiling)):
            action = tables.rest_action
            for index in range(len(latent)):
                action -= tables.gain[index] * latent[index]
            action = _as_sent(tables, tables.rest_action if math.isnan(action) else action)
            # A Lyapunov certificate covers its own controller. A barrier's must keep h ≥ 0.
            covered = inside and (not tables.barrier or _meets(tables, drift, action, 1.0))
            status = BACKUP if covered else INFEASIBLE
    if status != INFEASIBLE and not inside:
        status = UNCERTIFIED
    return action, status + CHANGED * (action != proposal)


@compiled
def _filter_one(data: Floats, state: Floats, proposal: Array, action: Array) -> int:
    tables = _unpack(data)
    latent = len(tables.gain)
    work = np.empty(latent + len(tables.margins))
    action[0], code = _filter(tables, state, np.float64(proposal[0]), work[:latent], work[latent:])
    return code


@compiled
def _filter_batch(data: Floats, states: Floats, proposals: Array, actions: Array) -> Array:
    tables = _unpack(data)
    latent, drift = np.empty(len(tables.gain)), np.empty(len(tables.margins))
    codes = np.empty(len(states), np.int64)
    for row in range(len(states)):
        raw = np.float64(proposals[row, 0])
        actions[row, 0], codes[row] = _filter(tables, states[row], raw, latent, drift)
    return codes


@compiled
def watch_one(
    data: Floats, state: Floats, action: Array, following: Floats
) -> tuple[bool, float, float]:
    """Whether a step keeps to the certificate, h or V after it, and the model's error on it."""
    tables = _unpack(data)
    size, count = len(tables.gain), len(tables.margins)
    work = np.empty(2 * size + count)
    before, error, rows = work[:size], work[size : 2 * size], work[2 * size :]
    began_inside = _locate(tables, state, before, rows, FILTER_ALLOWANCE)[1]
    value, certified = _locate(tables, following, error, rows, ROUNDING)
    certified &= began_inside
    dynamics, inputs = data[-size * (size + 1) : -size], data[-size:]
    shift = min(max(np.float64(action[0]), tables.low), tables.high) - tables.rest_action
    square = 0.0
    for row in range(size):
        error[row] -= inputs[row] * shift
        for column in range(size):
            error[row] -= dynamics[row * size + column] * before[column]
        square += error[row] * error[row]
    if tables.barrier:
        _product(tables.rows, error, rows)
        for row in range(count):
            certified &= rows[row] <= tables.margins[row] + ROUNDING
    norm = math.sqrt(square)
    return certified and norm <= tables.gamma + ROUNDING, value, norm


@compiled
def watch_batch(
    data: Floats, states: Floats, actions: Array, following: Floats
) -> tuple[Array, Floats, Floats]:
    count = len(states)
    certified, values, errors = np.empty(count, np.bool_), np.empty(count), np.empty(count)
    for row in range(count):
        certified[row], values[row], errors[row] = watch_one(
            data, states[row], actions[row], following[row]
        )
    return certified, values, errors


class IntervalRule(Rule):
    def __init__(self, data: Floats) -> None:
        self._data = data

    def apply(self, state: Floats, proposal: Array, action: Array) -> int:
        return _filter_one(self._data, state, proposal, action)

    def apply_batch(self, states: Floats, proposals: Array, actions: Array) -> Array:
        return _filter_batch(self._data, states, proposals, actions)
