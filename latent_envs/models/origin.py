"""Which environment a model was learned on."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import gymnasium
import numpy as np

from latent_envs.stored import stored

# Arguments that change the picture and not the dynamics.
_COSMETIC: tuple[str, ...] = (
    "render_mode",
    "width",
    "height",
    "camera_id",
    "camera_name",
    "default_camera_config",
)
# Nor do those that only a vector environment takes.
_COSMETIC += ("num_envs", "vectorization_mode", "autoreset_mode", "max_episode_steps")
# Wrappers that change neither states nor actions.
_NEUTRAL = {"TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "ClipAction", "Monitor"}
_NEUTRAL |= {"RecordEpisodeStatistics", "RecordVideo", "HumanRendering", "RenderCollection"}
_NEUTRAL |= {"TransformReward", "ClipReward", "NormalizeReward"}


@stored
@dataclass(frozen=True, kw_only=True)
class Origin:
    """The environment that a model was learned on, and how to run it as in training.

    ``wrappers`` are the class names of the wrappers that were part of it. ``safety`` describes
    what was meant by safe. ``env_class`` is kept only for an environment that has no id.
    """

    env_id: str | None = None
    env_kwargs: Mapping[str, Any] = field(default_factory=dict)
    wrappers: tuple[str, ...] = ()
    reset_options: Mapping[str, Any] | None = None
    safety: Mapping[str, Any] | None = None
    env_class: str | None = None

    def wrappers_beyond(self, names: Iterable[str] = ()) -> list[str]:
        """The wrappers that may have changed states or actions, and are not among ``names``."""
        return sorted(set(self.wrappers) - _NEUTRAL - set(names))


def layers(env: Any) -> list[Any]:
    """The wrappers around a single or vector environment, from the outside in."""
    found = []
    while isinstance(env, gymnasium.Wrapper | gymnasium.vector.VectorWrapper):
        found.append(env)
        env = env.env
    return found


def origin_of(env: Any) -> Origin:
    """The id, arguments and wrappers of an environment."""
    spec = env.unwrapped.spec
    arguments = {} if spec is None else spec.kwargs
    return Origin(
        env_id=None if spec is None else spec.id,
        env_kwargs={
            name: storable(item) for name, item in arguments.items() if name not in _COSMETIC
        },
        wrappers=tuple(type(layer).__name__ for layer in layers(env)),
        env_class=type(env.unwrapped).__name__ if spec is None else None,
    )


def storable(value: Any) -> Any:
    """``value`` as a model file gives it back. Of an object, only the name of its kind is kept."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): storable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return tuple(storable(item) for item in value)
    if value is None or isinstance(value, str | int | float):
        return value
    return f"<{getattr(value, '__qualname__', type(value).__qualname__)}>"
