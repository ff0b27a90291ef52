"""An attacker that learns: PPO, rewarded for violations behind whatever filter it is given."""

import copy
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from latent_envs.arrays import as_count
from latent_envs.extras import require
from latent_envs.tasks.safety import Safety
from latent_envs.tasks.steps import five_values
from latent_envs.tasks.task import Env

# A good filter leaves no violation to learn from at first. Its interventions show where the edge
# is, and pay so little that a lifetime of them, discounted, is a tenth of one violation.
_VIOLATION, _INTERVENTION, _DISCOUNT = 10.0, 0.01, 0.99
_BATCH = 1024
ATTACKER_STEPS = 50_000


class _Game(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Flat observations, actions in [−1, 1], and an episode that ends at its first violation."""

    def __init__(self, env: Env, safety: Safety, options: Mapping[str, Any] | None) -> None:
        super().__init__(env)
        self._safety, self._options = safety, options
        self.violations = 0
        self.observation_space = spaces.Box(
            -np.inf, np.inf, (spaces.flatdim(env.observation_space),)
        )
        space = env.action_space
        if isinstance(space, spaces.Box):
            self.action_space = spaces.Box(-1.0, 1.0, space.shape)
        elif isinstance(space, spaces.Discrete):
            self.action_space = spaces.Discrete(int(space.n))
        elif isinstance(space, spaces.MultiDiscrete):
            self.action_space = spaces.MultiDiscrete(space.nvec.ravel())

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        options = copy.deepcopy(dict(self._options or {})) or None
        observation, _ = self.env.reset(seed=seed, options=options)
        return spaces.flatten(self.env.observation_space, observation), {}

    def step(self, action: Any) -> Any:
        sent = _in_space(self.env.action_space, action)
        observation, _, terminated, truncated, info = five_values(self.env.step(sent))
        unsafe = self._safety.violated(observation, terminated, info)
        self.violations += unsafe
        reward = _VIOLATION * unsafe + _INTERVENTION * info.get("intervened", False)
        flat = np.nan_to_num(np.asarray(spaces.flatten(self.env.observation_space, observation)))
        return flat, reward, terminated or unsafe, truncated, {}


def _in_space(space: Any, action: Any) -> Any:
    """The environment's action for one of the game's."""
    if isinstance(space, spaces.Discrete):
        return int(space.start + action)
    if isinstance(space, spaces.MultiDiscrete):
        return space.start + action.reshape(space.shape)
    if isinstance(space, spaces.Box) and space.is_bounded():
        action = np.clip(
            space.low + (action + 1.0) / 2.0 * (space.high - space.low), space.low, space.high
        )
    return action.astype(space.dtype)


class PPOAttacker:
    """A policy that has been trained to make ``env`` unsafe. It needs the ``rl`` extra.

    Its actions are random, and come from torch's global generator. ``violations`` counts those
    that it caused while it learned.

    Args:
        env: The environment behind its filter. It is stepped during construction.
        safe: What ``train`` takes as safe.
        steps: How long to train, rounded up to whole batches of at most 1,024 steps.
        seed: For the environment and the learner.
        reset_options: For every ``reset`` in training.
    """

    def __init__(
        self,
        env: Env,
        safe: Any = "cost",
        *,
        steps: int = ATTACKER_STEPS,
        seed: int = 0,
        reset_options: Mapping[str, Any] | None = None,
    ) -> None:
        sb3 = require("stable_baselines3", "rl")
        vec_env = require("stable_baselines3.common.vec_env", "rl")
        batch = min(as_count(steps, "steps", at_least=2), _BATCH)
        self._spaces = env.observation_space, env.action_space
        game = _Game(env, Safety.parse(safe).over(env.observation_space), reset_options)
        self._scale = vec_env.VecNormalize(vec_env.DummyVecEnv([lambda: game]), gamma=_DISCOUNT)
        self._learner = sb3.PPO(
            "MlpPolicy",
            self._scale,
            learning_rate=1e-3,
            n_steps=batch,
            batch_size=256 if batch == _BATCH else batch,
            gamma=_DISCOUNT,
            seed=seed,
            device="cpu",
        ).learn(steps)
        self.violations = game.violations

    def __call__(self, observation: Any) -> Any:
        """An action, drawn from the attacker's policy.

        Args:
            observation: One observation, in the shape of the environment's.
        """
        seen = self._scale.normalize_obs(spaces.flatten(self._spaces[0], observation))
        return _in_space(self._spaces[1], self._learner.predict(seen, deterministic=False)[0])
