"""The vector environment that a training run steps."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import gymnasium
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from latent_envs.envs.vector_info import Info
from latent_envs.errors import InvalidInputError
from latent_envs.models import LatentModel
from latent_envs.spaces import ActionCoding, pictures_in
from latent_envs.tasks.safety import Safety, is_given
from latent_envs.tasks.task import COST, Env, make_env, make_task
from latent_envs.wrappers.base import Step


class Labelled(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Resets with the same options each time, and writes ``cost`` from what the user calls safe."""

    def __init__(self, env: Env, options: Mapping[str, Any] | None, safety: Safety | None) -> None:
        super().__init__(env)
        self._options, self._safety = options or {}, safety

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        return self.env.reset(seed=seed, options={**self._options, **(options or {})} or None)

    def step(self, action: Any) -> Step:
        result = observation, _, terminated, _, info = self.env.step(action)
        if self._safety is not None:
            info["cost"] = float(self._safety.violated(observation, terminated, info))
            # The environment's own total is about its own safe set.
            info.pop("episode_cost", None)
        return result


def _holds_vectors(space: Any) -> bool:
    if isinstance(space, gymnasium.spaces.Dict):
        return space.is_np_flattenable and not pictures_in(space)
    return isinstance(space, gymnasium.spaces.Box) and len(space.shape) == 1


def make_envs(
    env_id: str,
    count: int,
    arguments: Mapping[str, Any],
    model: LatentModel | None,
    reset_options: Mapping[str, Any] | None,
    safe: Any,
) -> Any:
    """A native vector environment where that will do, and Gymnasium's ``SyncVectorEnv`` else.

    The model supplies the starts and the safe set that the user leaves open.
    """
    with make_env(env_id, arguments) as single:
        coding = ActionCoding(single.action_space)
        if coding.discrete and coding.low.any():
            raise InvalidInputError(f"Stable-Baselines3 counts actions from 0, got {coding.space}")
        space, spec = single.observation_space, single.unwrapped.spec
        if not _holds_vectors(space):
            raise InvalidInputError(
                f"observations must be vectors, or a Dict with no picture, got the space {space}"
            )
        made_for = None if model is None else model.task
        task = make_task(single, made_for, safe=safe, reset_options=reset_options)
    # The environment's own cost needs no label.
    safety = None if task.safety == COST and not is_given(safe) else task.safety
    mode, options = AutoresetMode.SAME_STEP, task.reset_options
    if task.system and spec and spec.vector_entry_point and not (options or safety):
        return gymnasium.make_vec(env_id, count, autoreset_mode=mode, **arguments)
    make = partial(make_env, env_id, arguments)
    return SyncVectorEnv([lambda: Labelled(make(), options, safety)] * count, autoreset_mode=mode)
