"""One way to read, set and reseed each kind of random generator that an environment may hold."""

import random
from functools import lru_cache
from typing import Any

import numpy as np

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
# These modules have the methods of the generators behind their functions.
GLOBAL_GENERATORS = (np.random, random)


def get_state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.get_state() if hasattr(generator, "get_state") else generator.getstate()


def set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif hasattr(generator, "set_state"):
        generator.set_state(state)
    else:
        generator.setstate(state)


def seeded_state(generator: Any, seed: int) -> Any:
    """A state for this kind of generator that has nothing to do with its present one."""
    if isinstance(generator, np.random.Generator):
        return _seeded(type(generator.bit_generator), seed)
    return _seeded(
        np.random.RandomState if hasattr(generator, "get_state") else random.Random, seed
    )


@lru_cache(maxsize=256)
def _seeded(kind: Any, seed: int) -> Any:
    if issubclass(kind, np.random.BitGenerator):
        return kind(seed).state
    return get_state(kind(seed % 2**32))


def has_moved(generator: Any, state: Any) -> bool:
    """Whether the generator has been drawn from since it was in this state."""
    now = get_state(generator)
    try:
        return bool(now != state)
    except ValueError:
        # The state holds arrays, which have no truth value.
        return _plain(now) != _plain(state)


def _plain(state: Any) -> list[Any]:
    if isinstance(state, dict | tuple):
        return [_plain(part) for part in (state.values() if isinstance(state, dict) else state)]
    return [state.tobytes() if isinstance(state, np.ndarray) else state]
