"""Stable-Baselines3 agents, together with the normalisation and wrappers they were trained with.

Importing this module does not import torch; loading an agent does.
"""

import dataclasses
import os
import pickle
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import gymnasium
import numpy as np

from latent_envs import registry
from latent_envs.agents.interface import Interface, with_vectors
from latent_envs.agents.sb3_file import read_agent_file, write_agent_file
from latent_envs.agents.toolkit import toolkit_of
from latent_envs.arrays import Array, Floats, as_number, as_rows, as_vector
from latent_envs.errors import InvalidInputError, ModelFileError, ModelMismatchError
from latent_envs.files import PathLike
from latent_envs.systems import System

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import VecNormalize


@dataclass(frozen=True, eq=False)
class Normalisation:
    """clip((observation − mean) / scale, ±limit), as ``VecNormalize`` computes it."""

    mean: Floats
    scale: Floats
    limit: float

    @classmethod
    def of(cls, normaliser: "VecNormalize | None") -> Self | None:
        """A snapshot of the running statistics, if observations are normalised at all."""
        if normaliser is None or not normaliser.norm_obs:
            return None
        moments: Any = normaliser.obs_rms
        if isinstance(moments, dict):
            raise InvalidInputError("normalised observations must be vectors, not dictionaries")
        scale = np.sqrt(moments.var + normaliser.epsilon)
        return cls(moments.mean.copy(), scale, float(normaliser.clip_obs))

    def __call__(self, observations: Floats) -> Array:
        scaled = (observations - self.mean) / self.scale
        return np.minimum(np.maximum(scaled, -self.limit), self.limit).astype(np.float32)


@dataclass(frozen=True, eq=False)
class SB3Agent:
    """A trained PPO or SAC ``algorithm``. Run it on ``agent.wrap(env)``.

    It holds no filter: ``recipe`` says which one it was trained behind.

    Args:
        algorithm: Stable-Baselines3's trained object.
        interface: The observation and action wrappers of training.
        normalisation: The statistics of ``VecNormalize``, if training used it.
        recipe: The options and totals of training.
    """

    algorithm: "BaseAlgorithm"
    interface: Interface = field(default_factory=Interface)
    normalisation: Normalisation | None = None
    recipe: Mapping[str, Any] = field(default_factory=dict)

    def wrap(self, env: Any) -> Any:
        """Add the observation and action wrappers of training, outside any filter.

        Args:
            env: A single or vector environment, with any filter already on it.
        """
        if not isinstance(env, gymnasium.Env | gymnasium.vector.VectorEnv):
            raise InvalidInputError(f"wrap takes a single or vector Gymnasium environment: {env!r}")
        wrapped, algorithm = self.interface.wrap(env), self.algorithm
        if isinstance(algorithm.observation_space, gymnasium.spaces.Box):
            wrapped = with_vectors(wrapped)
        trained = algorithm.observation_space.shape, algorithm.action_space.shape
        spaces = ("observation_space", "action_space")
        prefix = "" if isinstance(env, gymnasium.Env) else "single_"
        found = tuple(getattr(wrapped, prefix + name).shape for name in spaces)
        if trained != found:
            raise ModelMismatchError(
                f"this agent was trained on {self.recipe.get('env', 'an environment')} with "
                f"observations and actions of shapes {trained}, but these have shapes {found}"
            )
        return wrapped

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """The action for one observation of the wrapped environment, or for a batch.

        Args:
            observation: One observation ``(n,)``, or a batch ``(rows, n)``.
            state: A recurrent policy's hidden state, in that policy's own shape.
            episode_start: Whether each row begins an episode, ``(rows,)``. Only a recurrent policy
                reads it.
            deterministic: Whether a policy that was trained with exploration noise leaves it out.
        """
        shape = self.algorithm.observation_space.shape
        if shape is not None and len(shape) == 1:
            rows, single = as_rows(observation, shape[0], "the observation (of agent.wrap(env))")
            observation = rows[0] if single else rows
        if self.normalisation is not None:
            observation = self.normalisation(observation)
        return self.algorithm.predict(observation, state, episode_start, deterministic)

    def __call__(self, observation: Any) -> Array:
        """The action for one observation or a batch, without exploration noise.

        Args:
            observation: One observation ``(n,)``, or a batch ``(rows, n)``.
        """
        return self.predict(observation)[0]

    def act_on_states(
        self, system: System | None, states: Floats, *, deterministic: bool = True
    ) -> Array:
        """The environment's own actions for rows of true states, with no wrapper at hand.

        Args:
            system: The system that the agent was trained on.
            states: True states ``(rows, n)``.
            deterministic: Whether a policy that was trained with exploration noise leaves it out.
        """
        interface, seen = self.interface, states
        if system is None and self.recipe.get("env") in registry.TOOLKITS:
            core: Any = gymnasium.make(self.recipe["env"], **self.recipe.get("env_kwargs", {}))
            system = core.unwrapped.system
        toolkit = toolkit_of(system)
        if interface.observation == "latent":
            if interface.model is None:
                raise InvalidInputError("this agent sees a latent state, and holds no encoder")
            seen = interface.model.encode_rows(states)
            if toolkit.latent_extra is not None:
                seen = np.hstack([seen, list(map(toolkit.latent_extra, states))])
        elif (interface.observation, interface.action) == ("full", "task"):
            seen = toolkit.task_features(states)
        actions = self.predict(seen, deterministic=deterministic)[0]
        return toolkit.task_inputs(states, actions) if interface.action == "task" else actions

    def save(self, path: PathLike) -> None:
        """Write one file, at exactly this path, atomically.

        Args:
            path: The file to write.
        """
        scaling = self.normalisation
        description = {
            "observation": self.interface.observation,
            "action": self.interface.action,
            "normalisation": None if scaling is None else dataclasses.asdict(scaling),
            "recipe": dict(self.recipe),
        }
        write_agent_file(path, self.algorithm, description, self.interface.model)


def shows_normalisation(algorithm: Any) -> bool:
    """Whether a loaded agent has traces of ``VecNormalize``, which may have scaled rewards only."""
    kept = getattr(algorithm, "_last_original_obs", None)
    if not hasattr(algorithm, "replay_buffer"):
        return kept is not None
    # An off-policy agent always keeps that. Normalising casts to float32 and ignores the bounds.
    last, space = algorithm._last_obs, algorithm.observation_space
    if not (isinstance(kept, np.ndarray) and isinstance(space, gymnasium.spaces.Box)):
        return False
    outside = [bool(((seen < space.low) | (seen > space.high)).any()) for seen in (kept, last)]
    return kept.dtype != last.dtype or outside == [False, True]


def statistics_file(path: PathLike) -> Path:
    """Where the ``VecNormalize`` of a plain zip is looked for."""
    return Path(os.fspath(path).removesuffix(".zip") + ".vecnormalize.pkl")


def _plain_agent(path: PathLike, algorithm: Any, strict: bool) -> SB3Agent:
    statistics = statistics_file(path)
    if statistics.is_file():
        try:
            normaliser = pickle.loads(statistics.read_bytes())
            fits = normaliser.observation_space.shape == algorithm.observation_space.shape
            scaling = Normalisation.of(normaliser)
        except Exception as error:  # Unpickling can raise anything.
            raise ModelFileError(f"cannot read {statistics} as VecNormalize: {error!r}") from error
        if not fits:
            raise ModelFileError(f"{statistics} is for other observations than {path}")
        return SB3Agent(algorithm, normalisation=scaling)
    if shows_normalisation(algorithm):
        message = (
            f"{path} was trained under VecNormalize, whose statistics it does not hold. Put them "
            f"beside it, with envs.save({str(statistics)!r}). If only rewards were normalised, "
            "SB3Agent(algorithm).save(path) writes a file that says so."
        )
        if strict:
            raise ModelFileError(message)
        warnings.warn(message, stacklevel=3)
    return SB3Agent(algorithm)


def load_agent(path: PathLike, *, strict: bool = False) -> SB3Agent:
    """Load a file from ``latent-envs rl`` or ``SB3Agent.save``, or a plain PPO or SAC zip.

    SB3's files hold pickles, which can run any code: load only files that you trust.

    Args:
        path: The file. A plain ``NAME.zip`` gets its normalisation from ``NAME.vecnormalize.pkl``.
        strict: Raise an error in place of a warning if that file is needed and missing.
    """
    algorithm, description, model = read_agent_file(path)
    if description is None:
        return _plain_agent(path, algorithm, strict)
    try:
        interface = Interface(description["observation"], description["action"], model)
        scaling = description["normalisation"]
        if scaling is not None:
            (size,) = algorithm.observation_space.shape
            mean, scale = (as_vector(scaling[key], size, key) for key in ("mean", "scale"))
            as_number(scale.min(), "scale", above=0.0)
            scaling = Normalisation(mean, scale, as_number(scaling["limit"], "limit", above=0.0))
        return SB3Agent(algorithm, interface, scaling, description["recipe"])
    except (KeyError, TypeError, ValueError) as error:
        raise ModelFileError(f"{path} is damaged: {type(error).__name__}: {error}") from error
