"""A proved upper bound of a function's supremum, by best-first branch and bound."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from latent_envs.arrays import Array, Floats, as_number
from latent_envs.errors import InvalidInputError
from latent_envs.prover.boxes import BATCH, as_one_box, examiner, halve
from latent_envs.prover.splitting import UNSPLITTABLE
from latent_envs.prover.symbols import Claim, trace

# Each round refines at least this share of the waiting boxes, so that choosing them stays cheap.
ROUND_SHARE = 1 / 64


@dataclass(frozen=True, eq=False)
class UpperBound:
    """``value`` ≤ supremum ≤ ``bound``, whether or not the search converged.

    Args:
        bound: A proved bound on the value.
        value: The largest value that was found.
        point: Where it was found, ``(n,)``.
        converged: Whether the gap between them is as small as was asked.
        boxes: How many boxes were examined.
        seconds: How long the search took.
    """

    bound: float  # inf if the function may be undefined; −inf if no point meets the premises
    value: float  # the function is at least this at ``point``; −inf if there is none
    point: Floats | None  # surely meets the premises
    converged: bool  # whether the gap asked for was reached
    boxes: int
    seconds: float

    def __float__(self) -> float:
        return self.bound


def _negated(function: Claim) -> Claim:
    def claim(v: Array) -> tuple[Any, Any]:
        result = function(v)
        if not isinstance(result, tuple | list) or len(result) != 2 or np.size(result[1]) != 1:
            raise InvalidInputError(
                f"the function must return (premises, one symbol), got {result!r}"
            )
        return result[0], np.negative(result[1])

    return claim


def upper_bound(
    function: Claim,
    low: Any,
    high: Any,
    relative_gap: float = 0.02,
    seconds: float = 300.0,
    *,
    absolute_gap: float = 1e-12,
    memory: float = 2e9,
) -> UpperBound:
    """Bound a value from above, over the points of the box where all premises ≥ 0.

    ``function(v)`` returns ``(premises, value)``. The search ends once
    bound − value ≤ max(relative_gap·|value|, absolute_gap), or when a budget runs out.

    Args:
        function: From an array ``(n,)`` of symbols to ``(premises, value)``.
        low: The box's low corner, ``(n,)``.
        high: Its high corner, ``(n,)``.
        relative_gap: How far the bound may lie above the best value found, as a share of that
            value.
        seconds: The budget of time, compiling apart.
        absolute_gap: How far it may lie above it in any case.
        memory: The budget for waiting boxes, in bytes.
    """
    root = as_one_box(low, high)
    relative_gap = as_number(relative_gap, "relative_gap", at_least=0)
    absolute_gap = as_number(absolute_gap, "absolute_gap", at_least=0)
    seconds, memory = (
        as_number(seconds, "seconds", at_least=0),
        as_number(memory, "memory", above=0),
    )
    program = trace(_negated(function), root.shape[2])
    boxes, bounds = root, np.array([np.inf])
    value = target = retired = -np.inf  # ``retired`` bounds the boxes that are no longer kept
    point, examined = None, 0
    with examiner(program, root) as look:
        start = time.monotonic()
        while len(boxes) and retired < np.inf:
            count = min(len(boxes), max(BATCH // 4, int(ROUND_SHARE * len(boxes))))
            order = np.argpartition(-bounds, count - 1)
            chosen, waiting = order[:count], order[count:]
            found = look(boxes[chosen], np.ones((count, 1), dtype=np.bool_), -value)
            examined += count
            best = int(np.argmin(found.values))
            if -found.values[best] > value:
                value, point = -float(found.values[best]), found.points[best].copy()
                target = value + max(relative_gap * abs(value), absolute_gap)
            # A discharged box holds nothing above ``value``, and a half nothing above its parent.
            tighter = np.minimum(-found.bounds, bounds[chosen])
            split = (tighter > target) & (found.splits != UNSPLITTABLE)
            keep = bounds[waiting] > target
            retired = np.concatenate([[retired], tighter[~split], bounds[waiting[~keep]]]).max()
            halves = halve(boxes[chosen[split]], found.splits[split])
            boxes = np.concatenate([boxes[waiting[keep]], halves])
            bounds = np.concatenate([bounds[waiting[keep]], np.repeat(tighter[split], 2)])
            # A round holds up to three copies of the waiting boxes.
            if time.monotonic() - start > seconds or 3 * (boxes.nbytes + bounds.nbytes) > memory:
                break
    bound = float(max(value, retired, bounds.max(initial=-np.inf)))
    return UpperBound(bound, value, point, bound <= target, examined, time.monotonic() - start)
