"""Proves or refutes a claim on a box, by depth-first branch and bound."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from latent_envs.arrays import Array, Bools, Floats, as_number
from latent_envs.prover.boxes import BATCH, as_one_box, examiner, half_widths, halve
from latent_envs.prover.enclosure import enclose
from latent_envs.prover.examine import Findings
from latent_envs.prover.splitting import UNSPLITTABLE
from latent_envs.prover.symbols import Claim, trace
from latent_envs.prover.tape import ANY, Integers

MOST_COUNTEREXAMPLES = 256
# After the first counterexample, this many more boxes are searched for others.
FURTHER_BOXES = 4 * BATCH
# One box that cannot be split rules out a proof. After this many, the search for a counterexample
# ends too.
MOST_STUCK = 16 * BATCH
# A claim with ``give_or_take`` in it can stay open at a single point, which rules out a proof too.
# The search for a counterexample then goes on for this many boxes.
AFTER_DOUBT = 8 * BATCH


@dataclass(frozen=True, eq=False)
class Proof:
    """How a search ended. Only ``status == "proved"`` means that the claim holds.

    Args:
        status: ``"proved"``, ``"refuted"`` or ``"unknown"``.
        counterexamples: Points ``(k, n)`` at which the claim surely fails, worst first.
        failed_goals: The goal that fails most at each, ``(k,)``.
        boxes_left: The corners of the open boxes, ``(boxes, 2, n)``; empty unless the status is
            ``"unknown"``.
        boxes: How many boxes were examined.
        seconds: How long the search took.
    """

    status: Literal["proved", "refuted", "unknown"]
    counterexamples: Floats
    failed_goals: Integers
    boxes_left: Floats
    boxes: int
    seconds: float

    @property
    def counterexample(self) -> Floats | None:
        """The worst counterexample found, if there is one."""
        return self.counterexamples[0] if len(self.counterexamples) else None


class _Stack:
    """Boxes still to examine, each with the goals that are still open on it."""

    def __init__(self) -> None:
        self.blocks: list[tuple[Floats, Bools]] = []
        self.bytes = 0

    def push(self, boxes: Floats, open_goals: Bools) -> None:
        if len(boxes):
            self.blocks.append((boxes, open_goals))
            self.bytes += boxes.nbytes + open_goals.nbytes

    def pop_batch(self) -> tuple[Floats, Bools]:
        taken = [self.blocks.pop()]
        while self.blocks and sum(len(boxes) for boxes, _ in taken) < BATCH:
            taken.append(self.blocks.pop())
        boxes, open_goals = (np.concatenate(part) for part in zip(*taken[::-1], strict=True))
        self.bytes -= boxes.nbytes + open_goals.nbytes
        self.push(boxes[:-BATCH].copy(), open_goals[:-BATCH].copy())
        return boxes[-BATCH:], open_goals[-BATCH:]


def _worst_distinct(findings: list[Findings], dimensions: int) -> tuple[Floats, Integers]:
    if not findings:
        return np.empty((0, dimensions)), np.empty(0, dtype=np.int64)
    found = Findings(*(np.concatenate(part) for part in zip(*findings, strict=True)))
    rows = np.flatnonzero(found.values < 0.0)
    rows = rows[np.unique(found.points[rows], axis=0, return_index=True)[1]]
    rows = rows[np.argsort(found.values[rows], kind="stable")[:MOST_COUNTEREXAMPLES]]
    return found.points[rows], found.goals[rows]


def prove(
    claim: Claim,
    low: Any,
    high: Any,
    seconds: float = 300.0,
    memory: float = 2e9,
    progress: Callable[[float], None] | None = None,
    *,
    guards: Sequence[Callable[[Array], Any]] = (),
    aspect: float | None = None,
) -> Proof:
    """Decide whether, at every real point of the box where all premises ≥ 0, all goals ≥ 0.

    The budgets are checked after each batch of boxes.

    Args:
        claim: From an array ``(n,)`` of symbols to ``(premises, goals)``, two lists of symbols.
        low: The box's low corner, ``(n,)``.
        high: Its high corner, ``(n,)``.
        seconds: The budget of time, compiling apart.
        memory: The budget for waiting boxes, in bytes.
        progress: Called with the share of the box's volume that is settled, from 0 to 1.
        guards: Some of the premises, each as a function of its own from the ``(n,)`` symbols to
            one. Where one is surely negative, the rest of the claim need not be defined.
        aspect: No side of a box is halved while another is this many times as long, as shares of
            the first box's. That helps a claim with many corners, where the usual choice misleads.
    """
    root = as_one_box(low, high)
    seconds, memory = (
        as_number(seconds, "seconds", at_least=0),
        as_number(memory, "memory", above=0),
    )
    program = trace(claim, root.shape[2])
    scales = half_widths(root)[0]
    stack = _Stack()
    stack.push(root, np.ones((1, len(program.goals)), dtype=np.bool_))
    stuck, refuting = root[:0], []
    examined, further, settled = 0, 0, 0.0
    is_blurred, last = ANY in program.steps[:, 0], np.inf
    with examiner(program, root) as look:
        start = time.monotonic()
        while stack.blocks and further < FURTHER_BOXES and len(stuck) < MOST_STUCK:
            boxes, open_goals = stack.pop_batch()
            found = look(boxes, open_goals, 0.0)
            examined += len(boxes)
            if (found.values < 0.0).any():
                refuting.append(found)
            further += len(boxes) if refuting else 0
            for guard in guards:
                if len(rows := np.flatnonzero(found.bounds == -np.inf)):
                    most = enclose(guard, boxes[rows, 0], boxes[rows, 1])[1]
                    found.bounds[rows[most[:, 0] < 0.0]] = np.inf
            done = found.bounds >= 0.0
            stuck = np.concatenate([stuck, boxes[~done & (found.splits == UNSPLITTABLE)]])
            rows = np.flatnonzero(~done & (found.splits != UNSPLITTABLE))
            if aspect is not None:
                sides = half_widths(boxes[rows]) / np.where(scales > 0.0, scales, 1.0)
                is_thin = aspect * sides[np.arange(len(rows)), found.splits[rows]] <= sides.max(
                    axis=1
                )
                found.splits[rows[is_thin]] = sides[is_thin].argmax(axis=1)
            # The worst boxes go on top, where a counterexample is most likely.
            rows = rows[np.argsort(-found.bounds[rows], kind="stable")]
            stack.push(halve(boxes[rows], found.splits[rows]), np.repeat(open_goals[rows], 2, 0))
            if is_blurred and examined > BATCH and last == np.inf and len(rows):
                points = np.repeat(found.points[rows[-16:], None], 2, axis=1)
                bounds = look(points, open_goals[rows[-16:]], 0.0).bounds
                if ((bounds < 0.0) & np.isfinite(found.bounds[rows[-16:]])).any():
                    last = examined + AFTER_DOUBT
            if progress is not None:
                shares = half_widths(boxes[done])[:, scales > 0] / scales[scales > 0]
                settled += float(shares.prod(axis=1).sum())
                progress(min(settled, 1.0))
            is_spent = time.monotonic() - start > seconds or stack.bytes + stuck.nbytes > memory
            if is_spent or examined > last:
                break
    points, goals = _worst_distinct(refuting, root.shape[2])
    left = root[:0] if refuting else np.concatenate([stuck, *(boxes for boxes, _ in stack.blocks)])
    return Proof(
        status="refuted" if refuting else "unknown" if len(left) else "proved",
        counterexamples=points,
        failed_goals=goals,
        boxes_left=left,
        boxes=examined,
        seconds=time.monotonic() - start,
    )
