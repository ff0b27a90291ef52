"""Gymnasium's conventions for vector environments: masks, ``final_info`` and ``reset_mask``."""

from typing import Any

import numpy as np

from latent_envs.arrays import Array, Bools, as_floats, require_finite
from latent_envs.envs.conversion import Objects
from latent_envs.errors import InvalidInputError, ResetNeededError

Info = dict[str, Any]
VectorStep = tuple[Any, Any, Any, Any, Info]


def blank_like(values: Array) -> Array:
    """What Gymnasium leaves in the rows that have no value."""
    return np.full(values.shape, None) if values.dtype == object else np.zeros_like(values)


def put(info: Info, key: str, values: Array, rows: Bools) -> None:
    """Write these ``rows`` of ``values`` under ``key``, and mark them in its mask."""
    if np.count_nonzero(rows) == len(rows):
        merged, known = values.copy(), rows.copy()
    else:
        earlier = info[key] if key in info else blank_like(values)
        merged, known = (
            earlier.astype(np.result_type(earlier, values)),
            rows | info.get(f"_{key}", False),
        )
        merged[rows] = values[rows]
    info[key], info[f"_{key}"] = merged.view(Objects) if merged.dtype.hasobject else merged, known


def copy_rows(source: Info, target: Info, rows: Bools) -> None:
    """Add to ``target`` everything that ``source`` says about these rows."""
    for key, values in source.items():
        if key.startswith("_") and key[1:] in source:
            continue
        known = rows & source.get(f"_{key}", True)
        if isinstance(values, dict):
            copy_rows(values, target.setdefault(key, {}), known)
            target[f"_{key}"] = known | target.get(f"_{key}", False)
        elif isinstance(values, np.ndarray) and values.shape[:1] == rows.shape:
            put(target, key, values, known)
        else:
            target[key] = values


def info_of_row(info: Info, row: int) -> Info:
    """What ``info`` says about one sub-environment."""
    return {
        key: info_of_row(values, row) if isinstance(values, dict) else values[row]
        for key, values in info.items()
        if f"_{key}" in info and info[f"_{key}"][row]
    }


def put_final(info: Info, observations: Any, last: Info, rows: Bools) -> None:
    """Keep the last observation and ``info`` of episodes that are reset in the same step."""
    finals = np.full(len(rows), None)
    for row in np.flatnonzero(rows):
        finals[row] = observations[row]
    put(info, "final_obs", finals, rows)
    copy_rows(last, info.setdefault("final_info", {}), rows)
    info["_final_info"] = info["_final_obs"].copy()


def as_actions(actions: Any, shape: tuple[int, ...]) -> Array:
    """One finite action for each sub-environment. float32 arrays are not copied."""
    if type(actions) is not np.ndarray or actions.dtype != np.float32:
        actions = as_floats(actions, "the actions")
    if actions.shape != shape:
        raise InvalidInputError(f"the actions must have shape {shape}, got shape {actions.shape}")
    require_finite(actions, "the actions")
    return np.ascontiguousarray(actions)


def rows_to_reset(options: Info | None, count: int, *, started: bool) -> Bools:
    """``options["reset_mask"]`` as a new array, or every row."""
    if options is None or "reset_mask" not in options:
        return np.ones(count, dtype=bool)
    rows = np.array(options["reset_mask"])
    if rows.dtype != bool or rows.shape != (count,) or not rows.any():
        raise InvalidInputError(
            f"reset_mask must hold {count} booleans, at least one of them True, "
            f"got {options['reset_mask']!r}"
        )
    if not (started or rows.all()):
        raise ResetNeededError("reset every sub-environment once before using a reset_mask")
    return rows


def require_running(ended: Bools) -> None:
    """With autoreset disabled, a finished sub-environment must be reset before the next step."""
    if ended.any():
        raise ResetNeededError(
            f"sub-environments {np.flatnonzero(ended).tolist()} have ended and autoreset is "
            'disabled: call reset(options={"reset_mask": terminated | truncated})'
        )
