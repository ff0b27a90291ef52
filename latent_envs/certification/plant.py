"""An environment that can only be reset and stepped, run for whole episodes."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import gymnasium
import numpy as np
from gymnasium.spaces import Box

from latent_envs.arrays import Array, Bools, Floats, require_finite
from latent_envs.data import Trajectories
from latent_envs.envs.safety import Safety, allow_local_imports
from latent_envs.errors import InvalidInputError, LatentEnvsError
from latent_envs.models.origin import storable

Policy = Callable[[Floats], Array]
# Called once an episode, with that episode's generator.
PolicyMaker = Callable[[np.random.Generator], Policy]

DEFAULT_HORIZON = 500


@dataclass(frozen=True, eq=False)
class Experience(Trajectories):
    """Transitions, with ``unsafe`` marking each one that was a violation."""

    unsafe: Bools

    @property
    def first(self) -> Bools:
        """Which rows begin an episode."""
        return np.asarray(np.diff(self.episodes, prepend=-1) != 0)

    def select(self, rows: Array) -> Self:
        return type(self)(**{name: column[rows] for name, column in vars(self).items()})

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        starts = np.cumsum([0, *(part.episodes.max(initial=-1) + 1 for part in parts)])
        moved = [
            dataclasses.replace(part, episodes=part.episodes + start)
            for part, start in zip(parts, starts, strict=False)
        ]
        names = vars(parts[0])
        return cls(**{name: np.concatenate([vars(part)[name] for part in moved]) for name in names})


def make_env(env_id: str, arguments: Mapping[str, Any] | None = None) -> gymnasium.Env[Any, Any]:
    """``gymnasium.make``, with its failures as errors of ours. ``module:Id`` may be local."""
    allow_local_imports()
    try:
        return gymnasium.make(env_id, **(arguments or {}))
    except LatentEnvsError:
        raise
    except (gymnasium.error.Error, ImportError, TypeError) as error:
        unknown = isinstance(error, gymnasium.error.UnregisteredEnv) and ":" not in env_id
        advice = f" If a module of yours registers it, give MODULE:{env_id}." if unknown else ""
        raise InvalidInputError(
            f"cannot make the environment {env_id!r}: {error}{advice}"
        ) from error


class Plant:
    """An environment, how to reset it, and what is safe in it.

    With no ``safety``, no step counts as a violation.
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        safety: Safety | None,
        reset_options: Mapping[str, Any] | None = None,
        state_from: str = "observation",
    ) -> None:
        space = env.observation_space
        if state_from == "observation" and not (isinstance(space, Box) and len(space.shape) == 1):
            raise InvalidInputError(
                f"the observation space must be a one-dimensional Box, got {space}. "
                "Gymnasium's FlattenObservation makes one."
            )
        self.env, self.safety, self.state_from = env, safety, state_from
        self.reset_options = None if reset_options is None else dict(reset_options)
        self.time_limit = None if env.spec is None else env.spec.max_episode_steps
        self.horizon = self.time_limit or DEFAULT_HORIZON

    def _state(self, observation: Any, info: Mapping[str, Any]) -> Floats:
        value = observation if self.state_from == "observation" else info.get("state")
        if value is None:
            raise InvalidInputError('the environment gives no info["state"]')
        state = np.array(value, dtype=np.float64)
        require_finite(state, "the environment's state")
        return state

    def _start(self, seed: int) -> Floats:
        options = None if self.reset_options is None else dict(self.reset_options)
        observation, info = self.env.reset(seed=seed, options=options)
        if self.safety is not None and self.safety.excludes(observation):
            raise InvalidInputError(
                f"an episode starts at {observation}, which is not safe: give reset options that "
                "start near the operating point"
            )
        return self._state(observation, info)

    def sample_starts(self, count: int) -> Floats:
        return np.array([self._start(seed) for seed in range(count)])

    def describe_starts(self) -> str:
        spec = self.env.unwrapped.spec
        name = (
            type(self.env.unwrapped).__name__
            if spec is None
            else f"{spec.id} {storable(spec.kwargs)}"
        )
        return f"reset of {name} with the options {storable(self.reset_options)}"

    def episode(
        self,
        make_policy: PolicyMaker,
        rng: np.random.Generator,
        horizon: int | None = None,
        *,
        whole: bool = False,
    ) -> Experience:
        """Run until the episode's end, the horizon or, unless ``whole``, the first violation."""
        box: Any = self.env.action_space
        states, actions = [self._start(int(rng.integers(2**63)))], []
        policy, flags = make_policy(rng), []
        for _ in range(horizon or self.horizon):
            action = np.minimum(np.maximum(policy(states[-1]), box.low), box.high).astype(box.dtype)
            actions.append(action.astype(np.float64))
            observation, _, terminated, truncated, info = self.env.step(action)
            states.append(self._state(observation, info))
            unsafe = self.safety is not None and self.safety.violated(observation, terminated, info)
            flags.append(unsafe)
            if (unsafe and not whole) or terminated or truncated:
                break
        path = np.array(states)
        return Experience(
            path[:-1], np.array(actions), path[1:], np.zeros(len(flags), int), np.array(flags)
        )

    def run(self, make_policy: PolicyMaker, rng: np.random.Generator, steps: int) -> Experience:
        """Whole episodes, of at most 500 steps each, until there are ``steps`` transitions."""
        episodes = []
        while steps > 0:
            episodes.append(self.episode(make_policy, rng, min(self.horizon, DEFAULT_HORIZON)))
            steps -= len(episodes[-1])
        return Experience.join(episodes)
