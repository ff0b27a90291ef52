"""Wrappers that change an action before the environment gets it."""

from typing import Any

from latent_envs.envs.vector_info import Info
from latent_envs.fixed import fixed
from latent_envs.models.rule import UNCOVERED
from latent_envs.spaces import sendable
from latent_envs.wrappers.base import SingleFollower, Step
from latent_envs.wrappers.roles import Filtering


class LatentFilter(Filtering, SingleFollower):
    _interventions: int

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._check_reset(options)
        self._begin(observation, info)
        return observation, info

    def _begin(self, observation: Any, info: Info) -> None:
        state = self._follow(observation, info)
        self._interventions = info["episode_interventions"] = 0
        info["applied_action"], info["intervened"] = self._coding.zeros(), False
        info["filter_status"] = self._start_statuses(state[None])[0]

    def step(self, action: Any) -> Step:
        if self._autoreset is not None and self._autoreset.autoreset:
            step: Step = self.env.step(action)
            self._begin(step[0], step[-1])
            return step
        start = self._current_state()
        applied, intervened, status = self._filter.filter_one(start, action)
        step = self.env.step(sendable(applied))
        info = step[-1]
        state = self._follow(step[0], info, applied, self._checks_delivery)
        if self._audit is not None and status not in UNCOVERED:
            self._audit_steps(start[None], applied[None], state[None], info.get("cost"))
        if self._looks_for_exit and status not in UNCOVERED and not self._filter.certifies(state):
            self._warn_of_exit(state[None])
        if intervened:
            self._interventions += 1
            if self._penalty:
                step = (step[0], float(step[1]) - self._penalty, *step[2:])
        info["applied_action"] = applied
        info["intervened"] = intervened
        info["filter_status"] = status
        info["episode_interventions"] = self._interventions
        return step


class LatentCBFFilter(LatentFilter):
    """Keep the system safe, by changing each action as little as a control barrier function allows.

    ``info`` gains ``applied_action``, ``intervened``, ``filter_status`` and
    ``episode_interventions``.

    Examples:
        >>> import gymnasium
        >>> from latent_envs.wrappers import LatentCBFFilter
        >>> env = LatentCBFFilter(gymnasium.make("LatentTwoCar-v0"))
        >>> _ = env.reset(seed=0)
        >>> env.step(env.action_space.sample())[4]["cost"]
        0.0
    """

    kind = fixed("barrier")


class LatentLyapunovFilter(LatentFilter):
    """Steer the system to its goal, by changing each action as little as it takes for V to fall.

    The Lyapunov function V is a measure of distance from the goal. Given zeros as actions, the
    filter is the controller that makes V fall with the least effort.
    """

    kind = fixed("lyapunov")
