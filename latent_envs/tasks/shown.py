"""The part of a model's safe set that a monitor can test without running a user's code."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from latent_envs.arrays import Bools, Floats, as_floats
from latent_envs.spaces import Layout
from latent_envs.tasks.task import Task


class ShownSafety(NamedTuple):
    """``limits`` are on the state by index, and ``info_limits`` on ``info`` by key.

    With ``on_observation``, the state holds features, and the caller gives the flat observation.
    """

    limits: tuple[tuple[int, float, float], ...] = ()
    info_limits: tuple[tuple[str, float, float], ...] = ()
    termination: bool = False
    on_observation: bool = False

    @classmethod
    def of(cls, task: Task, layout: Layout) -> Self | None:
        """What a model's task calls unsafe, beyond a system's own cost, if that is anything."""
        stored, is_system = task.origin.safety, task.system is not None
        if stored is None:
            return None
        costs = [("cost", -np.inf, 0.0)] * (stored["cost"] and not is_system)
        # Bounds are on the observation, which need not be the state that a user's model reads.
        is_array = not any(keys for keys, *_ in layout.leaves)
        is_seen = is_system or task.state_from == "observation"
        is_seen &= layout.keeps_entries or is_array
        found = cls(
            tuple(stored["bounds"]) * is_seen,
            (*stored.get("info_bounds", ()), *costs),
            stored["termination"],
        )
        raw = bool(found.limits) and not layout.keeps_entries
        return found._replace(on_observation=raw) if any(found) else None

    def violated(self, state: Floats, terminated: bool, info: dict[str, Any]) -> bool:
        """Whether one step was unsafe. A key that is missing shows nothing."""
        return (
            (self.termination and bool(terminated))
            or not all(low <= state[index] <= high for index, low, high in self.limits)
            or not all(_is_within(info.get(key), *ends) for key, *ends in self.info_limits)
        )

    def violated_rows(self, states: Floats, terminated: Bools, read: Callable[[str], Any]) -> Bools:
        """``violated`` for each row. ``read`` gives the values under a key, or ``None``."""
        safe = ~np.logical_and(terminated, self.termination)
        for index, low, high in self.limits:
            safe &= (low <= states[:, index]) & (states[:, index] <= high)
        for key, low, high in self.info_limits:
            if (values := read(key)) is None:
                continue
            if values.dtype.hasobject:
                safe &= [_is_within(value, low, high) for value in values]
            else:
                safe &= ((low <= values) & (values <= high)).reshape(len(safe), -1).all(axis=1)
        return np.asarray(~safe)


def _is_within(value: Any, low: float, high: float) -> bool:
    if value is None or isinstance(value, float):
        return value is None or bool(low <= value <= high)
    values = as_floats(value, "a value of info that the safe set names")
    return bool(((low <= values) & (values <= high)).all())
