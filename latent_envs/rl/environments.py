"""The vector environment that a training run steps."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import gymnasium
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from latent_envs.certification.plant import make_env
from latent_envs.envs import LatentEnv
from latent_envs.envs.safety import Safety, is_given
from latent_envs.errors import InvalidInputError
from latent_envs.models import LatentModel
from latent_envs.models.custom import require_action_box
from latent_envs.wrappers.base import Info, Step


class Task(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Resets with the same options each time, and writes ``cost`` from what the user calls safe."""

    def __init__(
        self, env: gymnasium.Env[Any, Any], options: Mapping[str, Any] | None, safety: Safety | None
    ) -> None:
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


def make_envs(
    env_id: str,
    count: int,
    arguments: Mapping[str, Any],
    model: LatentModel | None,
    reset_options: Mapping[str, Any] | None,
    safe: Any,
) -> Any:
    """A native vector environment where that will do, and Gymnasium's ``SyncVectorEnv`` else.

    A model that was learned on the user's environment supplies the starts and the safe set that
    the user leaves open: its certificate is about those.
    """
    with make_env(env_id, arguments) as single:
        require_action_box(single.action_space)
        space, spec = single.observation_space, single.unwrapped.spec
        built_in = isinstance(single.unwrapped, LatentEnv)
    if not isinstance(space, gymnasium.spaces.Box) or len(space.shape) != 1:
        raise InvalidInputError(f"observations must be vectors, got the space {space}")
    safety = Safety.parse(safe) if is_given(safe) else None
    origin = None if model is None or built_in else model.origin
    if origin is not None and spec is not None and origin.env_id == spec.id:
        reset_options = {**(origin.reset_options or {}), **(reset_options or {})}
        if safety is None and origin.safety:
            safety = Safety.from_stored(origin.safety)
    mode = AutoresetMode.SAME_STEP
    if built_in and spec and spec.vector_entry_point and not (reset_options or safety):
        return gymnasium.make_vec(env_id, count, autoreset_mode=mode, **arguments)
    make = partial(make_env, env_id, arguments)
    return SyncVectorEnv([lambda: Task(make(), reset_options, safety)] * count, autoreset_mode=mode)
