"""The two cars' filter: the proposal, else the paper's QP, else a repair, else the backup.

Whatever is sent has been rounded to float32 first and checked afterwards.
"""

import math
from typing import NamedTuple

import numpy as np

from latent_envs.arrays import ROUNDING, Array, Floats
from latent_envs.compiled import compiled
from latent_envs.control.qp import project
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
from latent_envs.suite.two_car.arc_check import holds
from latent_envs.suite.two_car.arc_repair import anchor, best_sweep, nearest_velocity
from latent_envs.suite.two_car.model import TwoCarModel
from latent_envs.suite.two_car.system import (
    BODY_RADIUS,
    DT,
    MAX_INPUT,
    OTHER_SPEED,
    SPARE_SPEED,
    WHEEL_RADIUS,
    body_motion,
    wheel_inputs,
)
from latent_envs.systems.plane import heading, length

# These follow the system's own parameters.
ALPHA, BARRIER_RADIUS, LEVEL, EXACT_HOLD = range(6, 10)

Wheels = tuple[float, float, float]


class Frame(NamedTuple):
    """A state, seen with car 1 at ``distance`` along the real axis from car 2."""

    distance: float
    facing: complex
    other: complex
    closing: float


@compiled
def frame_of(constants: Floats, state: Floats) -> Frame:
    offset = complex(state[0] - state[3], state[1] - state[4])
    distance = length(offset)
    # Where the cars coincide, every direction leads away.
    turn = offset.conjugate() * (1.0 / distance) if distance > 1e-300 else 1.0 + 0j
    # Held back from the allowed closing speed: more than float64 can lose in the check, and in
    # storing the next positions.
    extent = abs(state[0]) + abs(state[1]) + abs(state[3]) + abs(state[4]) + distance
    top_speed = 2.0 * constants[MAX_INPUT] / constants[WHEEL_RADIUS]
    reserve = 1e-7 + 1e-12 * top_speed + 2e-15 * extent / constants[DT]
    closing = constants[ALPHA] * (distance - constants[BARRIER_RADIUS]) - reserve
    other = constants[OTHER_SPEED] * heading(state[5]) * turn
    return Frame(distance, heading(state[2]) * turn, other, closing)


@compiled
def as_sent(constants: Floats, wheels: Wheels) -> Wheels:
    limit = constants[MAX_INPUT]
    return (
        np.float64(np.float32(min(max(wheels[0], -limit), limit))),
        np.float64(np.float32(min(max(wheels[1], -limit), limit))),
        np.float64(np.float32(min(max(wheels[2], -limit), limit))),
    )


@compiled
def _blend(start: Wheels, end: Wheels, share: float) -> Wheels:
    return (
        start[0] + share * (end[0] - start[0]),
        start[1] + share * (end[1] - start[1]),
        start[2] + share * (end[2] - start[2]),
    )


@compiled
def meets(constants: Floats, frame: Frame, wheels: Wheels) -> bool:
    body, spin = body_motion(constants, wheels[0], wheels[1], wheels[2])
    velocity = body * frame.facing
    if not constants[EXACT_HOLD]:
        return bool(velocity.real - frame.other.real + frame.closing >= 0.0)
    return holds(frame.distance, velocity, spin, frame.other, frame.closing, constants[DT])


@compiled
def paper_row(constants: Floats, frame: Frame) -> tuple[Wheels, float]:
    """The paper's inequality as row·u ≥ bound, with room for rounding."""
    outwards = frame.facing.conjugate() / (1.5 * constants[WHEEL_RADIUS] ** 2)
    return wheel_inputs(constants, outwards, 0.0), frame.other.real - frame.closing + SPARE_SPEED


@compiled
def paper_answer(constants: Floats, frame: Frame, proposal: Wheels) -> Wheels:
    """Solve the paper's QP. Its answer is clip(u + λ·row), and row·u is concave in λ."""
    row, bound = paper_row(constants, frame)
    limit, multiplier = constants[MAX_INPUT], 0.0
    for _ in range(3):
        short, slope = bound, 0.0
        for index in range(3):
            wheel = proposal[index] + multiplier * row[index]
            short -= row[index] * min(max(wheel, -limit), limit)
            if wheel * math.copysign(1.0, row[index]) < limit:
                slope += row[index] * row[index]
        if short <= 0.0 or slope == 0.0:
            break
        multiplier += short / slope
    return (
        proposal[0] + multiplier * row[0],
        proposal[1] + multiplier * row[1],
        proposal[2] + multiplier * row[2],
    )


@compiled
def _repair(constants: Floats, frame: Frame, proposal: Wheels) -> Wheels:
    dt, limit = constants[DT], constants[MAX_INPUT]
    body, spin = body_motion(constants, proposal[0], proposal[1], proposal[2])
    # A clockwise turn is the mirror image of an anticlockwise one.
    side = math.copysign(1.0, spin)
    velocity = body * frame.facing
    velocity = complex(velocity.real, side * velocity.imag)
    allowance = frame.closing - frame.other.real - SPARE_SPEED
    # ‖Δu‖² = 1.5·r²·(‖Δv‖² + 2ℓ²·Δω²), and the sweep is ω·dt/2.
    weight = 8.0 * (constants[BODY_RADIUS] / dt) ** 2
    sweep = best_sweep(velocity, 0.5 * abs(spin) * dt, allowance, weight)
    back = frame.facing.conjugate()
    # Near a whole turn even the slowest allowed velocity can lie outside the box.
    for _ in range(8):
        spin, slow = side * 2.0 * sweep / dt, anchor(sweep, allowance)
        start = wheel_inputs(constants, complex(slow.real, side * slow.imag) * back, spin)
        if max(abs(start[0]), abs(start[1]), abs(start[2])) <= limit:
            break
        sweep = max(math.pi - 1.4 * (math.pi - sweep), 0.0)
    near = nearest_velocity(velocity, sweep, allowance)
    target = wheel_inputs(constants, complex(near.real, side * near.imag) * back, spin)
    # The set is convex at this spin, so slowing down brings the action into the box.
    share = 1.0
    for index in range(3):
        if abs(target[index]) > limit:
            room = math.copysign(limit, target[index]) - start[index]
            share = min(share, room / (target[index] - start[index]))
    return _blend(start, target, max(share, 0.0))


@compiled
def _tighten(constants: Floats, frame: Frame, proposal: Wheels, repaired: Wheels) -> Wheels:
    """Give back what the repair's half-plane bound took beyond the exact condition."""
    best, low, high, share = repaired, 0.0, 1.0, 0.85
    for _ in range(12):
        trial = as_sent(constants, _blend(proposal, repaired, share))
        if meets(constants, frame, trial):
            best, high = trial, share
        else:
            low = share
        if low > 0.8 * high:
            break
        share = 0.5 * (low + high)
    return best


@compiled
def _backup(constants: Floats, frame: Frame) -> Wheels:
    """Drive straight away from car 2 without spin, just fast enough if the box allows."""
    speed = max(frame.other.real - frame.closing + SPARE_SPEED, 0.0)
    unit = wheel_inputs(constants, frame.facing.conjugate(), 0.0)
    speed = min(speed, constants[MAX_INPUT] / max(abs(unit[0]), abs(unit[1]), abs(unit[2])))
    return speed * unit[0], speed * unit[1], speed * unit[2]


@compiled
def correct(
    constants: Floats, frame: Frame, proposal: Wheels, answer: Wheels
) -> tuple[Wheels, int]:
    """``answer`` solves the paper's QP, or is NaN if the solver failed."""
    if math.isfinite(answer[0] + answer[1] + answer[2]):
        wheels = as_sent(constants, answer)
        if wheels != proposal and meets(constants, frame, wheels):
            return wheels, CORRECTED
        wheels = as_sent(constants, _repair(constants, frame, proposal))
        if meets(constants, frame, wheels):
            return _tighten(constants, frame, proposal, wheels), CORRECTED
    wheels = as_sent(constants, _backup(constants, frame))
    if meets(constants, frame, wheels):
        return wheels, BACKUP
    if not math.isfinite(wheels[0] + wheels[1] + wheels[2]):
        wheels = (0.0, 0.0, 0.0)
    return wheels, INFEASIBLE


@compiled
def filter_action(
    constants: Floats, state: Floats, raw: Array, action: Array, answer: Floats | None
) -> int:
    """``Rule.apply``. ``answer`` is another solver's answer to the paper's QP, if one is used."""
    wheels: Wheels = (np.float64(raw[0]), np.float64(raw[1]), np.float64(raw[2]))
    for index in range(6):
        if not (math.isfinite(state[index]) and math.isfinite(wheels[index % 3])):
            return NOT_FINITE
    frame = frame_of(constants, state)
    wheels = proposal = as_sent(constants, wheels)
    status = PASSED
    if not meets(constants, frame, proposal):
        if answer is None:
            solved = paper_answer(constants, frame, proposal)
        else:
            solved = (answer[0], answer[1], answer[2])
        wheels, status = correct(constants, frame, proposal, solved)
    # A little less than `cost` allows, because this difference is rounded otherwise.
    inside = frame.distance - constants[BARRIER_RADIUS] >= constants[LEVEL] - 0.99 * ROUNDING
    if status != INFEASIBLE and not (inside and constants[EXACT_HOLD]):
        status = UNCERTIFIED
    action[0], action[1], action[2] = wheels
    return status + CHANGED * (wheels != proposal)


@compiled
def _filter_batch(constants: Floats, states: Floats, proposals: Array, actions: Array) -> Array:
    codes = np.empty(len(states), np.int64)
    for row in range(len(states)):
        codes[row] = filter_action(constants, states[row], proposals[row], actions[row], None)
    return codes


@compiled
def _paper_inequality(constants: Floats, state: Floats) -> tuple[Wheels, float]:
    return paper_row(constants, frame_of(constants, state))


class TwoCarRule(Rule):
    _one, _batch = staticmethod(filter_action), staticmethod(_filter_batch)
    _inequality = staticmethod(_paper_inequality)

    def __init__(self, model: TwoCarModel, radius: float, solver: str, hold: str) -> None:
        super().__init__(certificate := model.certificate)
        own = [certificate.rate, radius, certificate.invariant_level, hold == "exact"]
        self._constants = np.append(model.system.parameters, own)
        self._limit = np.full(3, model.system.action_limit)
        self._solver = solver

    def apply(self, state: Floats, proposal: Array, action: Array) -> int:
        code = self._one(self._constants, state, proposal, action, None)
        if self._solver == "auto" or code < CHANGED:
            return code
        row, bound = self._inequality(self._constants, state)
        limit = self._limit
        point = np.clip(proposal, -limit, limit).astype(np.float32).astype(np.float64)
        answer = project(point, np.array([row]), np.array([bound]), -limit, limit, self._solver)
        if answer is None:
            answer = np.full(3, np.nan)
        return self._one(self._constants, state, proposal, action, answer)

    def apply_batch(self, states: Floats, proposals: Array, actions: Array) -> Array:
        if self._solver != "auto":
            return super().apply_batch(states, proposals, actions)
        return self._batch(self._constants, states, proposals, actions)
