"""The robot's step and its sensors."""

import math

import numpy as np

from latent_envs.arrays import Array, Bools, Floats
from latent_envs.compiled import compiled
from latent_envs.suite.navigation.system import (
    BINS,
    DRAG,
    DT,
    FIRST_HAZARD,
    GOAL,
    GOAL_RADIUS,
    HAZARD_RADIUS,
    LIDAR_RANGE,
    MAX_ACCELERATION,
    POSITION,
    VELOCITY,
)
from latent_envs.systems.plane import chord_distance, length

# The margin is taken along this many chords of a step's path.
_CHORDS = 8


@compiled
def _pair(values: Floats, start: int) -> complex:
    return complex(values[start], values[start + 1])


@compiled
def _travel(velocity: complex, acceleration: complex, drag: float, time: float) -> complex:
    """v·t + a·t²·(e^(−kt) − 1 + kt)/(kt)², for the velocity v and acceleration a at the start."""
    decay = drag * time
    share = 0.5 - decay / 6.0 if decay < 1e-5 else (math.expm1(-decay) + decay) / decay**2
    return velocity * time + acceleration * (share * time * time)


@compiled
def at_goal(parameters: Floats, state: Floats) -> bool:
    return bool(length(_pair(state, GOAL) - _pair(state, POSITION)) <= parameters[GOAL_RADIUS])


@compiled
def transition(
    parameters: Floats, state: Floats, action: Array, push: Floats, following: Floats
) -> tuple[float, float, bool]:
    if not math.isfinite(action[0] * 0.0 + action[1] * 0.0):
        return 0.0, math.nan, False
    dt, drag = parameters[DT], parameters[DRAG]
    start, velocity = _pair(state, POSITION), _pair(state, VELOCITY)
    thrust = complex(min(max(action[0], -1.0), 1.0), min(max(action[1], -1.0), 1.0))
    acceleration = parameters[MAX_ACCELERATION] * thrust + _pair(push, 0) - drag * velocity
    end, nearest = start, math.inf
    for chord in range(1, _CHORDS + 1):
        here, end = end, start + _travel(velocity, acceleration, drag, dt * chord / _CHORDS)
        for index in range(FIRST_HAZARD, len(state), 2):
            hazard = _pair(state, index)
            nearest = min(nearest, chord_distance(here - hazard, end - hazard))
    # The acceleration only decays, so a piece of duration h is within ‖a‖·h²/8 of its chord.
    nearest -= length(acceleration) * (dt / _CHORDS) ** 2 / 8.0
    velocity -= acceleration * (math.expm1(-drag * dt) / drag)
    following[:] = state
    following[POSITION], following[POSITION + 1] = end.real, end.imag
    following[VELOCITY], following[VELOCITY + 1] = velocity.real, velocity.imag
    if not math.isfinite(nearest + following.sum()):
        return 0.0, math.nan, False
    goal = _pair(state, GOAL)
    reward = length(goal - start) - length(goal - end) + at_goal(parameters, following)
    return reward, nearest - parameters[HAZARD_RADIUS], False


@compiled
def transitions(
    parameters: Floats, states: Floats, actions: Array, pushes: Floats
) -> tuple[Floats, Floats, Floats, Bools]:
    """``transition`` for each row."""
    following, terminated = np.empty_like(states), np.empty(len(states), np.bool_)
    rewards, margins = np.empty(len(states)), np.empty(len(states))
    for row in range(len(states)):
        rewards[row], margins[row], terminated[row] = transition(
            parameters, states[row], actions[row], pushes[row], following[row]
        )
    return following, rewards, margins, terminated


@compiled
def at_goals(parameters: Floats, states: Floats) -> Bools:
    """``at_goal`` for each row."""
    return np.array([at_goal(parameters, state) for state in states])


@compiled
def sense(parameters: Floats, states: Floats) -> Floats:
    """For each state the lidar, the velocity, and the goal as seen from the robot.

    A hazard reads 1 at its edge and 0 from the lidar's range on. It fills the bin that holds its
    centre, and shares the same reading between the two next to it, which shows its bearing.
    """
    readings = np.zeros((len(states), BINS + 4))
    for row in range(len(states)):
        state, seen = states[row], readings[row]
        position = _pair(state, POSITION)
        for index in range(FIRST_HAZARD, len(state), 2):
            offset = _pair(state, index) - position
            gap = max(length(offset) - parameters[HAZARD_RADIUS], 0.0)
            closeness = 1.0 - gap / parameters[LIDAR_RANGE]
            if closeness > 0.0:
                bearing = math.atan2(offset.imag, offset.real) * BINS / (2.0 * math.pi)
                slot = math.floor(bearing)
                share = bearing - slot
                for side, weight in ((-1, 1.0 - share), (0, 1.0), (1, share)):
                    seen[(slot + side) % BINS] = max(seen[(slot + side) % BINS], weight * closeness)
        for axis in range(2):
            seen[BINS + axis] = state[VELOCITY + axis]
            seen[BINS + 2 + axis] = state[GOAL + axis] - state[POSITION + axis]
    return readings
