"""The part of a task that a model file holds."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from latent_envs.serialise import stored
from latent_envs.systems.sensing import Sensing

# A file of format 1 lists every wrapper. It knows these, which change nothing, by name alone.
NEUTRAL = {"TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "ClipAction", "Monitor"}
NEUTRAL |= {"RecordEpisodeStatistics", "RecordVideo", "HumanRendering", "RenderCollection"}
NEUTRAL |= {"TransformReward", "ClipReward", "NormalizeReward"}


@stored
@dataclass(frozen=True, kw_only=True)
class Origin:
    """The environment that a model was made for, and how to run it as it was run then.

    ``wrappers`` are the class names of the wrappers that were part of it, from the outside in.
    ``safety`` describes what was meant by safe. ``constants`` are the values in the environment and
    those wrappers that never changed, by their paths; a file of format 1 has none. ``varying`` are
    the paths that did change, if the environment was run, and ``late`` those that its first reset
    set for good. ``sensing`` is the sensor error and delay of a system's environment.
    """

    env_id: str | None = None
    env_kwargs: Mapping[str, Any] = field(default_factory=dict)
    wrappers: tuple[str, ...] = ()
    reset_options: Mapping[str, Any] | None = None
    safety: Mapping[str, Any] | None = None
    env_class: str | None = None
    constants: Mapping[str, Any] | None = None
    varying: tuple[str, ...] | None = None
    late: tuple[str, ...] | None = None
    sensing: Sensing | None = None

    def wrappers_beyond(self, names: Iterable[str] = ()) -> list[str]:
        """The wrappers that may have changed states or actions, and are not among ``names``."""
        return sorted(set(self.wrappers) - set(names) - (NEUTRAL if self.is_partial else set()))

    @property
    def is_partial(self) -> bool:
        return self.constants is None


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
