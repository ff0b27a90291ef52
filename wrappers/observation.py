"""The wrapper that shows the policy the latent state."""

from collections.abc import Callable
from typing import Any

from gymnasium.spaces import Box

from latent_envs.arrays import Floats, as_vector
from latent_envs.envs.vector_info import Info
from latent_envs.wrappers.base import SingleFollower, Step
from latent_envs.wrappers.roles import Observing


class LatentObservation(Observing, SingleFollower):
    """The policy sees z = E(x).

    z alone can hide the goal, so the values of ``extra``, a function of the state, are appended.

    Examples:
        >>> import gymnasium
        >>> from latent_envs.wrappers import LatentObservation
        >>> env = LatentObservation(gymnasium.make("LatentTwoCar-v0"), extra=lambda x: x[:2])
        >>> env.reset(seed=0)[0].shape
        (5,)
    """

    def _show(self, view: Callable[[Floats], Floats], space: Box) -> None:
        self._view, self.observation_space = view, space

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._view(self._follow(observation, info)[None])[0], info

    def step(self, action: Any) -> Step:
        resets, sent = self._autoreset is not None and self._autoreset.autoreset, None
        if self._memory is not None and not resets:
            self._current_state()
            if not self._over_filter:
                vector = self._coding.vectors(action, "the action", single=True)
                sent = as_vector(vector, self.model.action_size, "the action")
        step: Step = self.env.step(action)
        if self._memory is not None and self._over_filter and not resets:
            sent = step[-1]["applied_action"]
        return self._view(self._follow(step[0], step[-1], sent)[None])[0], *step[1:]
