"""What the numbers show that names and shapes do not: which axis is time, and where resets are.

A true step is roughly a linear function of the state and the action. A reset, or a hop from one
run to another, is not. Each coordinate is judged alone, on a logarithmic scale, because a position
is often easy to foresee where its velocity is not. ``measurements/log_layouts.py`` counts how often
these tests are right.
"""

import itertools

import numpy as np

from latent_envs.arrays import Array, Floats

# Enough rows and columns to tell, and few enough that a fit takes no time.
_ROWS, _COLUMNS = 1000, 32
# A share of a coordinate's spread below which errors are rounding.
_NOISE = 1e-4
_SHUFFLES = 6


def guess_first_axis(states: Floats, actions: Floats) -> str | None:
    """Tell ``"episode"`` from ``"time"`` in arrays of three axes, or give ``None``.

    Steps are harder to foresee once they are shuffled. The order of runs means nothing.
    """
    if len(states) == 1 or not np.isfinite(actions[:-1, -1]).all():
        return "episode"
    if not np.isfinite(actions[-1, :-1]).all() or (states == states[:, :1]).all():
        return "time"
    side = int(_ROWS**0.5)
    corner = tuple(slice(max(side, _ROWS // other)) for other in states.shape[1::-1])
    states, actions = _standardise(states[corner]), _standardise(actions[corner])
    errors, worth = zip(
        _judge_order(states.swapaxes(0, 1), actions.swapaxes(0, 1)),
        _judge_order(states, actions),
        strict=True,
    )
    # In a small log, the order of the runs can look meaningful by chance.
    margin = 1.5 / np.sqrt((states.shape[0] - 1) * (states.shape[1] - 1))
    for name, time, runs in (("time", 0, 1), ("episode", 1, 0)):
        if states.shape[time] > 2 and worth[time] > worth[runs] + min(worth[runs], 1.0) + margin:
            return name
    # Two or three steps have hardly an order, but are still far easier to foresee than a hop.
    for name, time, runs in (("time", 0, 1), ("episode", 1, 0)):
        if states.shape[runs] > 3 and worth[runs] < margin and errors[time] < errors[runs] - 0.5:
            return name
    return None


def guess_autoreset(
    states: Floats, actions: Floats, next_states: Floats, ends: Array, ordinary: Array
) -> str | None:
    """Tell whether the rows ``ends``, or those after them, are resets and not ``ordinary`` steps.

    The answer is ``"same-step"``, ``"next-step"``, ``"disabled"`` for neither, or ``None`` if there
    is no sign either way. One that ends in ``"perhaps"`` means that rows are odd, but not plainly.
    """
    if len(ordinary) < 3:
        return None
    ends, ordinary = _thin(ends), _thin(ordinary)
    rows = np.concatenate([ends, ends + 1, ordinary])
    before, after = _standardise(np.stack([states[rows], next_states[rows]]))
    errors = _errors(before, _standardise(actions[rows]), after, 2 * len(ends))
    usual = np.quantile(errors[2 * len(ends) :], 0.75, axis=0)
    oddness = np.log(np.maximum(errors / usual, 1.0)).mean(axis=1)
    at, following, common = map(np.mean, np.split(oddness, [len(ends), 2 * len(ends)]))
    margin = 0.3 / len(ends) ** 0.5
    for name, odd, other in (("next-step", following, at), ("same-step", at, following)):
        if (excess := odd - 2 * max(other, common)) > margin:
            return name if excess > 2 * margin else f"{name}, perhaps"
    if max(at, following) > 2 * common + margin:
        return "either, perhaps"
    # Only where steps are easy to foresee would a reset have shown.
    return "disabled" if usual.min() < 0.05 and max(at, following) < common + margin / 2 else None


def _thin(rows: Array) -> Array:
    if len(rows) <= _ROWS:
        return rows
    return np.random.default_rng(0).choice(rows, _ROWS, replace=False)


def _judge_order(states: Floats, actions: Floats) -> tuple[float, float]:
    """The logarithm of the errors along the second axis, and how much a shuffle raises it."""

    def log_error(order: Array) -> float:
        parts = states[:, order[:-1]], actions[:, order[:-1]], states[:, order[1:]]
        before, taken, after = (part.reshape(-1, part.shape[2]) for part in parts)
        return float(np.log(_errors(before, taken, after, 0).mean(axis=0)).mean())

    steps, rng = states.shape[1], np.random.default_rng(0)
    if steps <= 3:
        orders = [np.array(order) for order in itertools.permutations(range(steps))][1:]
    else:
        orders = [rng.permutation(steps) for _ in range(_SHUFFLES)]
    error = log_error(np.arange(steps))
    return error, max(float(np.mean([log_error(order) for order in orders])) - error, 0.0)


def _errors(states: Floats, actions: Floats, next_states: Floats, held_out: int) -> Floats:
    """How far each coordinate of each step is from the best of some linear fits.

    The fits leave out the first ``held_out`` rows, and no other row counts in its own fit. A short
    log supports only a fit to one column, so each of those is tried beside the fit to all.
    """
    change = next_states - states
    inputs = np.column_stack([np.ones(len(states)), states, actions])
    columns = range(inputs.shape[1])
    candidates = [np.abs(change)]
    for chosen in ([0], *([0, column] for column in columns[1:]), list(columns)):
        table = inputs[:, chosen]
        if len(table) - held_out >= len(chosen) + 2:
            inverse = np.linalg.pinv(table[held_out:], rcond=1e-9)
            missed = np.abs(change - table @ (inverse @ change[held_out:]))
            leverage = (table[held_out:] * inverse.T).sum(axis=1, keepdims=True)
            missed[held_out:] = (missed[held_out:] + 1e-9) / np.maximum(1.0 - leverage, 1e-9)
            candidates.append(missed)
    errors = np.array(candidates)
    best = errors[:, held_out:].mean(axis=1).argmin(axis=0)
    return np.asarray(np.maximum(errors[best, :, np.arange(len(best))].T, _NOISE))


def _standardise(array: Floats) -> Floats:
    """Some of the coordinates that vary, each with mean 0 and spread 1."""
    table = np.nan_to_num(array.reshape(-1, array.shape[-1]), posinf=0.0, neginf=0.0)
    varying = np.flatnonzero((table != table[0]).any(axis=0))
    table = table[:, varying[:: len(varying) // _COLUMNS + 1] if len(varying) else [0]]
    # Dividing by the largest entry first keeps the squares from overflowing.
    table = table / np.maximum(np.abs(table).max(axis=0), 1e-300)
    table = (table - table.mean(axis=0)) / np.maximum(table.std(axis=0), 1e-12)
    return np.asarray(table.reshape(*array.shape[:-1], -1))
