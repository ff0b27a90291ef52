"""A Dubins car, which cannot slow down, and a round obstacle at the origin.

(ẋ, ẏ) = speed·(cos θ, sin θ)        θ̇ = u + d
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.serialise import read_only, stored
from latent_envs.systems.base import System

SPEED, DT, MAX_TURN_RATE, OBSTACLE_RADIUS = range(4)

# In radii of the obstacle: half the side of the square of starts, and the room that a start leaves.
START_REACH, _START_CLEARANCE = 2.2, 0.1


@stored
@dataclass(frozen=True, kw_only=True)
class Dubins(System):
    """State (x, y, θ). The disturbance adds to the rate of turn, in rad/s.

    Args:
        dt: For how many seconds an action is held.
        disturbance_bound: The largest disturbance, in rad/s.
        speed: In m/s.
        max_turn_rate: The limit on the action, in rad/s.
        obstacle_radius: In metres.
    """

    env_id = "LatentDubins-v0"
    state_names = ("x", "y", "θ")
    action_size = 1
    disturbance_size = 1

    dt: float = 0.05
    speed: float = 1.0
    max_turn_rate: float = 1.25
    obstacle_radius: float = 0.5
    disturbance_bound: float = 0.05

    @property
    def action_limit(self) -> float:
        return float(np.float32(self.max_turn_rate))

    @cached_property
    def parameters(self) -> Floats:
        return np.asarray(
            read_only(np.array([self.speed, self.dt, self.action_limit, self.obstacle_radius]))
        )

    def margin(self, states: Floats) -> Floats:
        return np.asarray(np.hypot(states[..., 0], states[..., 1]) - self.obstacle_radius)

    def best_margin(self, states: Floats) -> Floats:
        """The largest margin that any policy can keep for ever, with no disturbance.

        A car that is closing in does best to turn away as hard as it can. It then follows a circle
        of radius R around a centre c, and comes within ‖c‖ − R of the origin.

        Args:
            states: True states ``(..., 3)``.
        """
        radius = self.speed / self.action_limit
        seen = (states[..., 0] + 1j * states[..., 1]) * np.exp(-1j * states[..., 2])
        turning = np.hypot(seen.real, np.abs(seen.imag) + radius) - radius
        return np.asarray(np.where(seen.real < 0.0, turning, np.abs(seen)) - self.obstacle_radius)

    def sample_starts(self, rng: np.random.Generator, count: int) -> Floats:
        """Uniform over those states of a square around the obstacle that can be kept safe."""
        high = np.array([START_REACH * self.obstacle_radius] * 2 + [np.pi])
        starts, missing = np.empty((count, 3)), np.arange(count)
        while len(missing):
            starts[missing] = drawn = rng.uniform(-high, high, (len(missing), 3))
            missing = missing[self.best_margin(drawn) < _START_CLEARANCE * self.obstacle_radius]
        return starts

    def sample_disturbances(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.uniform(-self.disturbance_bound, self.disturbance_bound, (count, 1))
