"""Split conformal bounds.

Of n exchangeable scores, the k-th smallest with k = ⌈(n + 1)·confidence⌉ is at least a fresh score
with probability at least ``confidence``. That probability is over the calibration scores too.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from latent_envs.arrays import as_floats, as_number
from latent_envs.errors import InvalidInputError


def _exact(confidence: float) -> Fraction:
    """The decimal that was written: in floats, 0.9/(1 − 0.9) is above 9 and 100·0.07 above 7."""
    number = as_number(confidence, "confidence")
    if not 0.0 < number < 1.0:
        raise InvalidInputError(f"confidence must lie strictly between 0 and 1, got {confidence!r}")
    return Fraction(repr(number))


def episodes_needed(confidence: float) -> int:
    """The fewest scores that give a bound: the least n with ⌈(n + 1)·confidence⌉ ≤ n.

    Args:
        confidence: The probability with which the bound must hold.
    """
    level = _exact(confidence)
    return math.ceil(level / (1 - level))


def conformal_bound(scores: Any, confidence: float) -> float:
    """Bound a fresh episode's score, given one score from each of many independent episodes.

    A NaN score counts as infinite: dropping it would bias the bound downwards.

    Args:
        scores: One score for each episode, ``(episodes,)``.
        confidence: The probability with which the bound must hold.
    """
    values = as_floats(scores, "scores")
    if values.ndim != 1:
        raise InvalidInputError(f"scores must have shape (episodes,), got shape {values.shape}")
    rank = math.ceil((len(values) + 1) * _exact(confidence))
    if rank > len(values):
        raise InvalidInputError(
            f"a confidence of {confidence} needs at least {episodes_needed(confidence)} "
            f"episodes, got {len(values)}"
        )
    return float(np.sort(np.where(np.isnan(values), np.inf, values))[rank - 1])
