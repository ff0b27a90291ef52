"""A point robot with inertia, a goal, and round hazards that stand still.

ṗ = v        v̇ = max_acceleration·u − drag·v + d
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.errors import InvalidInputError
from latent_envs.serialise import read_only, stored
from latent_envs.systems.base import System
from latent_envs.systems.plane import sample_disc

DT, MAX_ACCELERATION, DRAG, HAZARD_RADIUS, GOAL_RADIUS, LIDAR_RANGE = range(6)
HAZARDS, BINS = 8, 16
# Where each pair of coordinates starts in the state.
POSITION, VELOCITY, GOAL, FIRST_HAZARD = 0, 2, 4, 6

# From a hazard's centre to any other thing, in its radii: there is always a gap to drive through.
_SPACING = 2.5
_MOST_DRAWS = 2000


@stored
@dataclass(frozen=True, kw_only=True)
class Navigation(System):
    """State (p, v, goal, 8 hazards). The disturbance is a planar acceleration, in m/s².

    Args:
        dt: For how many seconds an action is held.
        disturbance_bound: The largest disturbance, in m/s².
        max_acceleration: What an action of 1 gives on each axis, in m/s².
        drag: The rate at which the robot slows down by itself, in 1/s.
        hazard_radius: In metres.
        goal_radius: How near the robot must come to a goal, in metres.
        arena_size: The side of the square in which hazards and goals are placed, in metres.
        lidar_range: The distance at which a lidar bin falls to 0, in metres.
    """

    env_id = "LatentNavigation-v0"
    state_names = tuple(
        f"{name} {axis}"
        for name in ("position", "velocity", "goal", *(f"hazard {n + 1}" for n in range(HAZARDS)))
        for axis in "xy"
    )
    action_size = 2
    disturbance_size = 2

    dt: float = 0.05
    max_acceleration: float = 2.0
    drag: float = 2.0
    hazard_radius: float = 0.2
    goal_radius: float = 0.3
    arena_size: float = 3.0
    lidar_range: float = 1.0
    disturbance_bound: float = 0.1

    @property
    def observation_size(self) -> int:
        return BINS + 4

    @property
    def action_limit(self) -> float:
        return 1.0

    @cached_property
    def parameters(self) -> Floats:
        motion = (self.dt, self.max_acceleration, self.drag)
        return np.asarray(
            read_only(np.array([*motion, self.hazard_radius, self.goal_radius, self.lidar_range]))
        )

    def margin(self, states: Floats) -> Floats:
        across = states[..., FIRST_HAZARD::2] - states[..., POSITION, None]
        up = states[..., FIRST_HAZARD + 1 :: 2] - states[..., POSITION + 1, None]
        return np.asarray(np.hypot(across, up).min(axis=-1) - self.hazard_radius)

    def sample_starts(self, rng: np.random.Generator, count: int) -> Floats:
        """The hazards, the robot at rest and the goal, each uniform where there is room."""
        placed = np.empty((count, 0, 2))
        for _ in range(HAZARDS + 1):
            point = self._place(rng, placed, np.array(_SPACING * self.hazard_radius))
            placed = np.concatenate([placed, point[:, None]], axis=1)
        states = np.zeros((count, self.state_size))
        states[:, :VELOCITY] = placed[:, -1]
        states[:, FIRST_HAZARD:] = placed[:, :-1].reshape(count, 2 * HAZARDS)
        states[:, GOAL:FIRST_HAZARD] = self.sample_goals(rng, states)
        return states

    def sample_goals(self, rng: np.random.Generator, states: Floats) -> Floats:
        """For each state a goal ``(rows, 2)`` that is clear of the robot and of the hazards.

        Args:
            rng: The source of random numbers.
            states: True states ``(rows, n)``.
        """
        others = np.delete(states, np.s_[VELOCITY:FIRST_HAZARD], axis=1)
        distances = np.array([2.0 * self.goal_radius] + [_SPACING * self.hazard_radius] * HAZARDS)
        return self._place(rng, others.reshape(len(states), HAZARDS + 1, 2), distances)

    def _place(self, rng: np.random.Generator, others: Floats, distances: Floats) -> Floats:
        points, missing = np.empty((len(others), 2)), np.arange(len(others))
        for _ in range(_MOST_DRAWS):
            points[missing] = self.arena_size * rng.uniform(-0.5, 0.5, (len(missing), 2))
            apart = np.linalg.norm(others[missing] - points[missing, None], axis=2)
            missing = missing[(apart < distances).any(axis=1)]
            if not len(missing):
                return points
        raise InvalidInputError(
            f"an arena_size of {self.arena_size:g} has no room for {HAZARDS} hazards of radius "
            f"{self.hazard_radius:g} and a goal of radius {self.goal_radius:g}"
        )

    def sample_disturbances(self, rng: np.random.Generator, count: int) -> Floats:
        return sample_disc(rng, count, self.disturbance_bound)
