"""The adapter to Safety-Gymnasium's vector interface."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorWrapper

from latent_envs.envs.vector_info import Info, rows_to_reset
from latent_envs.errors import InvalidInputError
from latent_envs.wrappers.safety_gymnasium import NO_COST
from latent_envs.wrappers.vector.base import require_vector


class SafetyGymnasiumStep(VectorWrapper):
    """``step`` returns (observations, rewards, costs, terminated, truncated, info).

    Like its reward, the cost of an episode's last step comes with that step in every mode.

    Args:
        env: An environment that reports ``info["cost"]``.
    """

    def __init__(self, env: Any) -> None:
        self._mode = require_vector(env, self)
        super().__init__(env)
        self._waiting = np.zeros(env.num_envs, dtype=bool)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        fresh = rows_to_reset(options, self.num_envs, started=True)
        result = self.env.reset(seed=seed, options=options)
        self._waiting &= ~fresh
        return result

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        ended = terminated | truncated
        final = ended & (self._mode is AutoresetMode.SAME_STEP)
        costs = np.zeros(self.num_envs)
        for source, rows in ((info, ~(self._waiting | final)), (info.get("final_info", {}), final)):
            if rows.any():
                if not np.all(source.get("_cost", "cost" in source) | ~rows):
                    raise InvalidInputError(NO_COST)
                costs[rows] = source["cost"][rows]
        self._waiting = ended & (self._mode is AutoresetMode.NEXT_STEP)
        return observations, rewards, costs, terminated, truncated, info
