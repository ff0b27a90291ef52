"""The filter that tries each action in a copy of the environment."""

from typing import Any

from latent_envs.arrays import Array
from latent_envs.envs.vector_info import Info
from latent_envs.rollout.simulator import Outcome
from latent_envs.spaces import sendable
from latent_envs.wrappers.base import SingleFollower, Step
from latent_envs.wrappers.planning import Planning


class RolloutFilter(Planning, SingleFollower):
    """Pass an action only after a copy of the environment has shown a safe way on from there.

    Examples:
        >>> import gymnasium
        >>> from latent_envs.wrappers import RolloutFilter
        >>> env = RolloutFilter(gymnasium.make("LatentDubins-v0"))
        >>> _ = env.reset(options={"state": [-1.03, 0.0, 0.0]})
        >>> env.step([0.0])[4]["intervened"]
        True
    """

    def _singles(self) -> list[Any]:
        return [self.env]

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, {**info, **self._start(0, observation, info, seed)}

    def step(self, action: Any) -> Step:
        if self._autoreset is not None and self._autoreset.autoreset:
            step: Step = self.env.step(action)
            return *step[:-1], {**step[-1], **self._start(0, step[0], step[-1], None)}
        decision = self._decide(0, action)
        step = self.env.step(sendable(decision.action))
        info = {**step[-1], **self._confirm(0, decision, Outcome.of(step))}
        charged = decision.intervened and self._penalty
        return step[0], float(step[1]) - self._penalty if charged else step[1], *step[2:-1], info

    def action_masks(self) -> Array:
        """Which discrete actions have a safe plan, as sb3-contrib's ``MaskablePPO`` takes them.

        If none has, the best effort is allowed. For ``MultiDiscrete`` actions, the masks of the
        entries follow one another, and ``step`` still checks the combination.
        """
        return self._shields[0].mask()
