"""Reading the ``window=`` that a user gives for a model with a history."""

from collections.abc import Sized
from typing import Any

import numpy as np

from latent_envs.arrays import Floats, as_floats, as_rows, require_finite
from latent_envs.errors import InvalidInputError
from latent_envs.spaces import ActionCoding, Layout
from latent_envs.tasks.memory import Memory

FORM = (
    "window=(observations, actions): the episode's earlier observations, the oldest first, and the "
    "action that was sent at each. At the start of an episode, both are empty"
)


def with_window(
    memory: Memory, layout: Layout, coding: ActionCoding, observation: Any, window: Any
) -> Floats:
    """The full state of one observation. For a batch, both parts have an entry for each row."""
    is_pair = isinstance(window, tuple | list) and len(window) == 2
    if not (is_pair and all(np.iterable(part) and isinstance(part, Sized) for part in window)):
        raise InvalidInputError(f"give {FORM}")
    now, single = as_rows(layout(observation), memory.size, "the observation", finite=False)
    if single:
        return _one(memory, layout, coding, now[0], *window)
    if not len(window[0]) == len(window[1]) == len(now):
        raise InvalidInputError(f"each part of the window needs {len(now)} rows, as the batch has")
    rows = zip(now, *window, strict=True)
    return np.array([with_window(memory, layout, coding, row, past) for row, *past in rows])


def _one(
    memory: Memory, layout: Layout, coding: ActionCoding, now: Floats, earlier: Any, sent: Any
) -> Floats:
    earlier, sent, size = list(earlier), list(sent), len(coding.low)
    # The newest observation may stand at the end of the window too.
    repeats = len(earlier) - len(sent)
    if repeats not in (0, 1):
        raise InvalidInputError(
            f"the window has {len(earlier)} observations and {len(sent)} actions. Give {FORM}"
        )
    first = max(len(sent) - memory.history + 1, 0)
    seen = [as_floats(layout(item), "the window's observations") for item in earlier[first:]]
    name = "the window's actions"
    actions = [as_floats(coding.vectors(item, name, single=True), name) for item in sent[first:]]
    if any(item.shape != now.shape for item in seen) or any(a.size != size for a in actions):
        raise InvalidInputError(
            f"the window must hold observations like the newest, and actions in {coding.space}"
        )
    require_finite(np.concatenate([[], *seen, *map(np.ravel, actions)]), "the window")
    if repeats and not np.allclose(seen.pop(), now, rtol=1e-6, atol=0.0):
        raise InvalidInputError("a window with one observation more must end in the newest one")
    return memory.replay(np.array([*seen, now]), np.array(actions))
