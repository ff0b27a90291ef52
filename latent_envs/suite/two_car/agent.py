"""The paper's nominal controller for the two cars."""

from typing import Any

from latent_envs.agents.base import Agent, system_of
from latent_envs.arrays import Floats, as_number
from latent_envs.suite.two_car.system import TwoCar


class ProportionalAgent(Agent):
    """Drive car 1 at the origin with a speed of ``gain`` times its distance, ignoring car 2.

    Args:
        env: The two cars' environment.
        gain: The speed for each metre of distance, in 1/s.
    """

    def __init__(self, env: Any, gain: float = 4.0) -> None:
        super().__init__(env)
        self._system = system_of(env, TwoCar, self)
        # More than 1/dt would overshoot within a step.
        self._gain = min(as_number(gain, "gain", above=0.0), 1.0 / self._system.dt)

    def act(self, observations: Floats) -> Floats:
        velocities = -self._gain * (observations[:, 0] + 1j * observations[:, 1])
        return self._system.inputs_for(observations, velocities, 0.0)
