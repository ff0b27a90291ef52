"""Stable-Baselines3's ``predict``, shared by every agent."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, TypeVar

import gymnasium
import numpy as np

from latent_envs.arrays import Array, Floats, as_rows
from latent_envs.errors import InvalidInputError, WrapperOrderError
from latent_envs.spaces import ActionCoding, Layout, pictures_in
from latent_envs.systems import System
from latent_envs.tasks.layers import changes_actions, changes_observations, is_filter, layers

Kind = TypeVar("Kind", bound=System)


class Agent(ABC):
    """A policy for a single, vector or SB3 environment.

    Args:
        env: The single, vector or Stable-Baselines3 environment that the agent will act in.
    """

    _needs_state: ClassVar[bool] = True

    def __init__(self, env: Any) -> None:
        if not hasattr(env, "action_space"):
            raise InvalidInputError(f"{type(self).__name__} takes an environment, got {env!r}")
        self._coding = ActionCoding(getattr(env, "single_action_space", env.action_space))
        self.action_space = self._coding.space
        space = getattr(env, "single_observation_space", env.observation_space)
        is_vector = space.shape is not None and len(space.shape) == 1
        self._picture = space.shape if space.shape and pictures_in(space) else None
        if self._picture and self._needs_state:
            raise InvalidInputError(f"{type(self).__name__} reads states, and not pictures")
        self._layout = Layout() if is_vector or self._picture else Layout.of(space)
        self._observation_size = 0 if self._picture else self._layout.size or space.shape[0]

    @abstractmethod
    def act(self, observations: Floats) -> Array:
        """Actions ``(rows, m)`` for checked observations ``(rows, n)``.

        Args:
            observations: Observations ``(rows, n)``.
        """

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """The action for one observation or a batch, and ``state`` unchanged.

        Args:
            observation: One observation ``(n,)``, or a batch ``(rows, n)``.
            state: A recurrent policy's hidden state, in that policy's own shape.
            episode_start: Whether each row begins an episode, ``(rows,)``. Only a recurrent policy
                reads it.
            deterministic: Whether a policy that was trained with exploration noise leaves it out.
        """
        if self._picture and np.shape(observation)[-len(self._picture) :] == self._picture:
            observation = np.zeros((*np.shape(observation)[: -len(self._picture)], 0))
        observations, single = as_rows(
            self._layout(observation), self._observation_size, "the observation"
        )
        coding = self._coding
        actions = coding.actions(
            np.minimum(np.maximum(self.act(observations), coding.low), coding.high)
        )
        return (actions[0] if single else actions), state

    def __call__(self, observation: Any) -> Array:
        """The action for one observation or a batch.

        Args:
            observation: One observation ``(n,)``, or a batch ``(rows, n)``.
        """
        return self.predict(observation)[0]


def attribute_of(env: Any, name: str) -> Any:
    """An attribute of the unwrapped environment, or of the first of several; else ``None``."""
    core = env.unwrapped
    try:
        if isinstance(core, gymnasium.Env) or hasattr(core, name):
            return getattr(core, name)
        # Asking a subprocess for an attribute that it lacks would end it.
        if hasattr(core, "has_attr") and not core.has_attr(name):
            return None
        if hasattr(core, "call") and not core.call("has_wrapper_attr", name)[0]:
            return None
        return core.get_attr(name)[0]
    except AttributeError:
        return None


def wrappers_of(env: Any) -> list[Any]:
    """The wrappers around an environment, and those in its first sub-environment if it is local."""
    found = layers(env)
    # SB3's vector wrappers hold ``venv``.
    while "venv" in vars(env):
        found.append(env)
        env = env.venv
    singles = vars(env.unwrapped).get("envs")
    return found + layers(singles[0]) if isinstance(singles, list) else found


def _changes_units(layer: Any) -> bool:
    if "venv" in vars(layer):
        resized = layer.observation_space != layer.venv.observation_space
        return bool(resized or vars(layer).get("norm_obs"))
    return (changes_actions(layer) and not is_filter(layer)) or changes_observations(layer)


def require_plain(env: Any, agent: Agent, allowed: tuple[str, ...] = ()) -> None:
    """Refuse wrappers that would make a model-based agent misread states or misjudge actions."""
    for layer in wrappers_of(env):
        name = type(layer).__name__
        if name not in allowed and _changes_units(layer):
            raise WrapperOrderError(
                f"{type(agent).__name__} works on true states and actions, which {name} changes"
            )


def system_of(env: Any, kind: type[Kind], agent: Agent) -> Kind:
    """The environment's system, which must be of this kind and be seen unchanged."""
    system = attribute_of(env, "system")
    if not isinstance(system, kind):
        found = getattr(system, "env_id", type(env.unwrapped).__name__)
        raise InvalidInputError(f"{type(agent).__name__} needs a {kind.__name__}, not {found}")
    require_plain(env, agent)
    return system
