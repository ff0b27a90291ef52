"""The two cars' filter and monitor under a sensor error and a delay.

The filter meets the hold condition at the predicted state, with a closing speed that is cut by
what the errors can cost. docs/sensors.md has the argument.
"""

import math
from typing import NamedTuple

import numpy as np

from latent_envs.arrays import ROUNDING, Array, Floats
from latent_envs.compiled import compiled
from latent_envs.models.rule import BACKUP, CHANGED, INFEASIBLE, NOT_FINITE, PASSED, UNCERTIFIED
from latent_envs.suite.two_car.foresight import (
    DELAY,
    HEADING_ERROR,
    OFFSET_ERROR,
    VELOCITY_ERROR,
    WIND,
    Doubts,
    foresee,
    motion_of,
)
from latent_envs.suite.two_car.model import TwoCarModel
from latent_envs.suite.two_car.rule import (
    ALPHA,
    BARRIER_RADIUS,
    Frame,
    TwoCarRule,
    Wheels,
    as_sent,
    correct,
    frame_of,
    meets,
    paper_answer,
    paper_row,
)
from latent_envs.suite.two_car.system import (
    DT,
    FASTEST_BACKUP,
    MAX_INPUT,
    OTHER_SPEED,
    SAFE_DISTANCE,
    SPARE_SPEED,
    WHEEL_RADIUS,
    body_motion,
    wheel_inputs,
)
from latent_envs.systems.plane import arc, heading, length, wrap_angle

# The monitor's constants have φ's radius just before the doubts.
_RADIUS = OFFSET_ERROR - 1


class Outlook(NamedTuple):
    """The predicted state. Each m/s of car 1's speed takes ``toll`` from the frame's ``closing``.

    ``spare`` is α·Ĝ, ``reserve`` is held back for rounding, and ``doubt`` is U.
    """

    frame: Frame
    toll: float
    spare: float
    reserve: float
    doubt: float
    clear: bool


@compiled
def _outlook(constants: Floats, state: Floats) -> Outlook:
    ahead, doubt, clear = foresee(constants, state)
    exact, alpha, delay = frame_of(constants, ahead), constants[ALPHA], constants[DELAY]
    reserve = max(alpha * (exact.distance - constants[BARRIER_RADIUS]) - exact.closing, 0.0)
    # More than the prediction and the later test of it can lose to rounding.
    extent = abs(ahead[0]) + abs(ahead[1]) + abs(ahead[3]) + abs(ahead[4])
    blur = 1e-6 + 2e-15 * (delay + 1.0) * extent
    lost = constants[WIND] * delay * constants[DT] + 3.0 * doubt + blur
    spare = alpha * (exact.distance - constants[SAFE_DISTANCE] - lost)
    # μ. NaN fails every check, which leaves the backup.
    nearest = exact.distance - doubt - 0.5 * max(spare, 0.0) * constants[DT]
    slant, times = doubt / nearest if nearest > 0.0 else math.nan, 3.0 if delay else 1.0
    drift = constants[WIND] + times * constants[VELOCITY_ERROR] + slant * constants[OTHER_SPEED]
    frame = Frame(exact.distance, exact.facing, exact.other, spare - drift - reserve)
    return Outlook(frame, slant + times * constants[HEADING_ERROR], spare, reserve, doubt, clear)


@compiled
def _speed(constants: Floats, wheels: Wheels) -> float:
    return length(body_motion(constants, wheels[0], wheels[1], wheels[2])[0])


@compiled
def _at_speed(outlook: Outlook, speed: float) -> Frame:
    frame = outlook.frame
    return Frame(frame.distance, frame.facing, frame.other, frame.closing - outlook.toll * speed)


@compiled
def _backup(constants: Floats, outlook: Outlook) -> tuple[Wheels, int]:
    """Drive away without spin, so fast that every state which fits the measurement gains."""
    frame, error = outlook.frame, constants[HEADING_ERROR]
    share = outlook.doubt / max(frame.distance, constants[SAFE_DISTANCE])
    angle = math.asin(min(share, 1.0)) + error
    need = constants[OTHER_SPEED] + constants[WIND] + 2.0 * constants[VELOCITY_ERROR]
    need += outlook.reserve
    gain = max(math.cos(min(angle, math.pi)) - 2.0 * error, 1e-9)
    fastest = min(constants[MAX_INPUT] / constants[WHEEL_RADIUS], FASTEST_BACKUP)
    # Where Ĝ < 0 this also wins ground back. The guarantee needs only that none is lost.
    wanted = min(max(1.001 * (need - outlook.spare) + SPARE_SPEED, 0.0) / gain, fastest)
    wheels = (0.0, 0.0, 0.0)
    for speed in (wanted, fastest):
        trial = as_sent(constants, wheel_inputs(constants, speed * frame.facing.conjugate(), 0.0))
        if not math.isfinite(trial[0] + trial[1] + trial[2]):
            break
        wheels = trial
        body, spin = body_motion(constants, wheels[0], wheels[1], wheels[2])
        velocity = body * frame.facing
        skew = abs(math.atan2(velocity.imag, velocity.real)) + abs(spin) * constants[DT]
        gained = length(body) * (math.cos(min(angle + skew, math.pi)) - 2.0 * error)
        if share < 1.0 and gained >= need - max(outlook.spare, 0.0):
            return wheels, BACKUP
    return wheels, INFEASIBLE


@compiled
def _correct(
    constants: Floats, outlook: Outlook, proposal: Wheels, answer: Wheels
) -> tuple[Wheels, int]:
    """Correct as if the speed cost nothing, and then for the speed of the last correction."""
    frame = outlook.frame
    for _ in range(8 if outlook.toll < 1.0 else 0):
        wheels, status = correct(constants, frame, proposal, answer)
        if status == INFEASIBLE:
            break
        speed = _speed(constants, wheels)
        if meets(constants, _at_speed(outlook, speed), wheels):
            return wheels, status
        frame = _at_speed(outlook, 1.03 * speed + SPARE_SPEED)
        answer = paper_answer(constants, frame, proposal)
    return _backup(constants, outlook)


@compiled
def filter_action(
    constants: Floats, state: Floats, raw: Array, action: Array, answer: Floats | None
) -> int:
    """``Rule.apply``. ``answer`` is another solver's answer to the paper's QP, if one is used."""
    if not (np.isfinite(state).all() and np.isfinite(raw).all()):
        return NOT_FINITE
    outlook, status = _outlook(constants, state), PASSED
    wheels = proposal = as_sent(constants, (raw[0], raw[1], raw[2]))
    if not meets(constants, _at_speed(outlook, _speed(constants, proposal)), proposal):
        if answer is None:
            solved = paper_answer(constants, outlook.frame, proposal)
        else:
            solved = (answer[0], answer[1], answer[2])
        wheels, status = _correct(constants, outlook, proposal, solved)
    if status != INFEASIBLE and not outlook.clear:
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
    return paper_row(constants, _outlook(constants, state).frame)


class SensedRule(TwoCarRule):
    _one, _batch = staticmethod(filter_action), staticmethod(_filter_batch)
    _inequality = staticmethod(_paper_inequality)

    def __init__(self, model: TwoCarModel, radius: float, solver: str) -> None:
        super().__init__(model, radius, solver, "exact")
        self._constants = np.append(self._constants, Doubts.of(model.system))


@compiled
def check_step(
    constants: Floats, state: Floats, action: Array, following: Floats
) -> tuple[bool, float, float]:
    """Whether a step keeps to the certificate, φ after it, and the model's error per second."""
    dt, moved = constants[DT], following - state
    body, spin = motion_of(constants, state[6:] if constants[DELAY] else action)
    expected = arc(body * heading(state[2]), spin, dt)
    expected -= constants[OTHER_SPEED] * heading(state[5]) * dt
    slip = length(complex(moved[0] - moved[3], moved[1] - moved[4]) - expected) / dt
    twist = abs(wrap_angle(moved[2] - spin * dt)) / dt
    allowed = constants[WIND] + constants[VELOCITY_ERROR] + constants[HEADING_ERROR] * length(body)
    certified = slip <= allowed + 2.0 * constants[OFFSET_ERROR] / dt + ROUNDING
    certified &= twist <= 2.0 * constants[HEADING_ERROR] / dt + ROUNDING
    certified = certified and foresee(constants, state)[2] and foresee(constants, following)[2]
    distance = math.hypot(following[0] - following[3], following[1] - following[4])
    return certified, distance - constants[_RADIUS], math.hypot(slip, twist)


@compiled
def check_steps(
    constants: Floats, states: Floats, actions: Array, following: Floats
) -> tuple[Array, Floats, Floats]:
    count = len(states)
    certified, values, errors = np.empty(count, np.bool_), np.empty(count), np.empty(count)
    for row in range(count):
        certified[row], values[row], errors[row] = check_step(
            constants, states[row], actions[row], following[row]
        )
    return certified, values, errors
