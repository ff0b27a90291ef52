"""The filter of a recovery model: pass an action, move it to a safer one, or take the backup's."""

import math

import numpy as np

from latent_envs.arrays import Array, Bools, Floats
from latent_envs.compiled import compiled
from latent_envs.errors import InvalidInputError
from latent_envs.families.recovery.kernels import (
    ESTIMATES,
    Tables,
    decode_action,
    forward,
    predictor_outputs,
    state_features,
    unpack,
)
from latent_envs.families.recovery.model import RecoveryBarrier, RecoveryModel
from latent_envs.models.certificate import Certificate
from latent_envs.models.polytope import Polytope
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

# ``limits`` holds these three, and then the low and the high corner of the domain.
LEVEL, MARGIN, TRUST, _CORNERS = range(4)
# No action is believed to raise the barrier by more than this, which sets two estimates against
# each other: one of the state, one of the step.
_LARGEST_RISE = 2.0
# A search finds the predictor's errors, so an action that it found must clear the margin by this.
_SEARCH_PREMIUM = 0.4
# Half of the trust is given at these log-odds that a step is one of the user's policies'.
_FAMILIAR = 2.0
# A continuous action climbs the outlook in up to so many moves, on slopes that are measured over
# this share of its range. If that fails, it is moved towards the backup's in so many equal parts.
_MOVES, _PROBE, _PARTS = 3, 0.15, 4


@compiled
def outlook(tables: Tables, limits: Floats, latent: Array, action: Array) -> float:
    """A low estimate of the barrier after the action, plus its trust; −∞ if it is no number."""
    outputs = predictor_outputs(tables, latent, action, ESTIMATES)
    if not math.isfinite(outputs[0] + outputs[1] + outputs[2] + latent[0]):
        return -math.inf
    bonus = limits[TRUST] / (1.0 + math.exp(_FAMILIAR - outputs[2]))
    return float(min(outputs[0], outputs[1], latent[0] + _LARGEST_RISE) + bonus)


@compiled
def _is_inside(limits: Floats, state: Floats, value: float) -> bool:
    inside, size = limits[LEVEL] <= value < math.inf, len(state)
    for index in range(size):
        inside &= limits[_CORNERS + index] <= state[index] <= limits[_CORNERS + size + index]
    return bool(inside)


@compiled
def contains(data: Floats, limits: Floats, state: Floats) -> bool:
    tables = unpack(data)
    value = forward(tables.encoder, state_features(tables.scaling, state), 1)[0]
    return _is_inside(limits, state, value)


@compiled
def _swap_one_entry(tables: Tables, limits: Floats, latent: Array, action: Array) -> float:
    """Make the safest change to one entry of a discrete action, and return its outlook."""
    best, place, choice = -math.inf, 0, action[0]
    for index in range(len(action)):
        kept = action[index]
        for value in range(int(tables.bounds[0, index]), int(tables.bounds[1, index]) + 1):
            action[index] = value
            score = outlook(tables, limits, latent, action)
            if score > best:
                best, place, choice = score, index, action[index]
        action[index] = kept
    action[place] = choice
    return best


@compiled
def _climb(tables: Tables, limits: Floats, latent: Array, action: Array, goal: float) -> bool:
    """Raise the outlook by Newton's method, and say whether it has reached the ``goal``."""
    low, high = tables.bounds[0], tables.bounds[1]
    slopes, value = np.zeros(len(action)), outlook(tables, limits, latent, action)
    for _ in range(_MOVES):
        for index in range(len(action)):
            kept = action[index]
            probe = _PROBE if 2.0 * kept < low[index] + high[index] else -_PROBE
            action[index] = kept + probe * (high[index] - low[index])
            slope = (outlook(tables, limits, latent, action) - value) / probe
            is_blocked = kept >= high[index] if slope > 0.0 else kept <= low[index]
            action[index], slopes[index] = kept, 0.0 if is_blocked else slope
        steepness = math.sqrt(np.square(slopes).sum())
        if not 0.0 < steepness < math.inf:
            return False
        # Aim a little past the goal, and go at most half of the range.
        length = min((goal + 0.1 - value) / steepness, 0.5) / steepness
        for index in range(len(action)):
            moved = action[index] + length * slopes[index] * (high[index] - low[index])
            action[index] = min(max(moved, low[index]), high[index])
        value = outlook(tables, limits, latent, action)
        if value >= goal:
            return True
    return False


@compiled
def _choose(tables: Tables, limits: Floats, state: Floats, action: Array) -> int:
    """Replace ``action`` if its outlook is under the margin, and return the status."""
    features, margin = state_features(tables.scaling, state), limits[MARGIN]
    latent = forward(tables.encoder, features, 0)
    inside = _is_inside(limits, state, latent[0])
    if outlook(tables, limits, latent, action) >= margin:
        return PASSED if inside else UNCERTIFIED
    wanted, fallback = action.copy(), np.empty_like(action)
    decode_action(tables, forward(tables.backup, features, 0), fallback)
    if tables.discrete:
        if _swap_one_entry(tables, limits, latent, action) >= margin:
            return CORRECTED if inside else UNCERTIFIED
    elif latent[0] + _LARGEST_RISE + limits[TRUST] >= margin + _SEARCH_PREMIUM:
        if _climb(tables, limits, latent, action, margin + _SEARCH_PREMIUM):
            return CORRECTED if inside else UNCERTIFIED
        for part in range(1, _PARTS):
            for index in range(len(action)):
                action[index] = wanted[index] + (fallback[index] - wanted[index]) * part / _PARTS
            if outlook(tables, limits, latent, action) >= margin + _SEARCH_PREMIUM:
                return CORRECTED if inside else UNCERTIFIED
    action[:] = fallback
    return BACKUP if inside else INFEASIBLE


@compiled
def filter_action(
    data: Floats, limits: Floats, state: Floats, proposal: Array, action: Array
) -> int:
    """``Rule.apply``. Each outlook is taken of the action as it is after the cast to its dtype."""
    if not (np.isfinite(state).all() and np.isfinite(proposal).all()):
        return NOT_FINITE
    tables, cast = unpack(data), np.empty_like(action)
    for index in range(len(action)):
        action[index] = min(max(proposal[index], tables.bounds[0, index]), tables.bounds[1, index])
        cast[index] = proposal[index]
    status = _choose(tables, limits, state, action)
    return status + CHANGED if (action != cast).any() else status


@compiled
def _filter_actions(
    data: Floats, limits: Floats, states: Floats, proposals: Array, actions: Array
) -> Array:
    codes = np.empty(len(states), np.int64)
    for row in range(len(states)):
        codes[row] = filter_action(data, limits, states[row], proposals[row], actions[row])
    return codes


@compiled
def _action_masks(data: Floats, limits: Floats, states: Floats) -> Bools:
    """For each value of each entry: whether it passes, with the other entries the backup's.

    An entry with no such value allows the backup's, which is then the best effort.
    """
    tables = unpack(data)
    masks = np.zeros((len(states), int(tables.backup[1][-1])), np.bool_)
    action = np.empty(tables.bounds.shape[1])
    for row in range(len(states)):
        features = state_features(tables.scaling, states[row])
        latent = forward(tables.encoder, features, 0)
        decode_action(tables, forward(tables.backup, features, 0), action)
        start = 0
        for index in range(len(action)):
            low, kept = tables.bounds[0, index], action[index]
            mask = masks[row, start : start + int(tables.bounds[1, index] - low) + 1]
            for offset in range(len(mask)):
                action[index] = low + offset
                mask[offset] = outlook(tables, limits, latent, action) >= limits[MARGIN]
            if not mask.any():
                mask[int(kept - low)] = True
            action[index], start = kept, start + len(mask)
    return masks


def limits_of(
    level: float, margin: float, trust: float, size: int, domain: Polytope | None = None
) -> Floats:
    """No action may be passed into a state that is expected to lie outside the set."""
    low, high = np.outer([-1, 1], [np.inf] * size) if domain is None else domain.bounds()
    return np.concatenate([[level, max(margin, level + trust), trust], low, high])


class RecoveryRule(Rule):
    def __init__(self, model: RecoveryModel, certificate: Certificate) -> None:
        super().__init__(certificate)
        barrier, domain, size = certificate.function, certificate.domain, model.state_size
        is_box = domain is None or (
            domain.normals.shape[1] == size
            and (np.sort(abs(domain.normals), axis=1) == np.eye(size)[-1]).all()
        )
        if not (isinstance(barrier, RecoveryBarrier) and certificate.kind == "barrier" and is_box):
            raise InvalidInputError("a recovery model needs its own barrier, on a box of states")
        self._data = model.tables
        self._limits = limits_of(
            certificate.invariant_level, barrier.margin, barrier.trust, size, domain
        )

    def contains(self, state: Floats) -> bool:
        return contains(self._data, self._limits, state)

    def apply(self, state: Floats, proposal: Array, action: Array) -> int:
        return filter_action(self._data, self._limits, state, proposal, action)

    def apply_batch(self, states: Floats, proposals: Array, actions: Array) -> Array:
        return _filter_actions(self._data, self._limits, states, proposals, actions)

    def masks(self, states: Floats) -> Bools:
        return _action_masks(self._data, self._limits, states)
