"""Stable-Baselines3 agents, together with the normalisation and wrappers they were trained with.

Importing this module does not import torch; loading an agent does.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import gymnasium
import numpy as np

from latent_envs.agents.sb3_file import read_agent_file, write_agent_file
from latent_envs.arrays import Array, Floats, as_number, as_rows, as_vector
from latent_envs.errors import InvalidInputError, ModelFileError, ModelMismatchError
from latent_envs.files import PathLike
from latent_envs.wrappers.interface import Interface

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
    """

    algorithm: "BaseAlgorithm"
    interface: Interface = field(default_factory=Interface)
    normalisation: Normalisation | None = None
    recipe: Mapping[str, Any] = field(default_factory=dict)

    def wrap(self, env: Any) -> Any:
        """Add the observation and action wrappers of training, outside any filter."""
        if not isinstance(env, gymnasium.Env | gymnasium.vector.VectorEnv):
            raise InvalidInputError(f"wrap takes a single or vector Gymnasium environment: {env!r}")
        wrapped, algorithm = self.interface.wrap(env), self.algorithm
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
        """The action for one observation of the wrapped environment, or for a batch."""
        shape = self.algorithm.observation_space.shape
        if shape is not None and len(shape) == 1:
            rows, single = as_rows(observation, shape[0], "the observation (of agent.wrap(env))")
            observation = rows[0] if single else rows
        if self.normalisation is not None:
            observation = self.normalisation(observation)
        return self.algorithm.predict(observation, state, episode_start, deterministic)

    def __call__(self, observation: Any) -> Array:
        return self.predict(observation)[0]

    def save(self, path: PathLike) -> None:
        """Write one file, at exactly this path, atomically."""
        scaling = self.normalisation
        description = {
            "observation": self.interface.observation,
            "action": self.interface.action,
            "normalisation": None if scaling is None else dataclasses.asdict(scaling),
            "recipe": dict(self.recipe),
        }
        write_agent_file(path, self.algorithm, description, self.interface.model)


def load_agent(path: PathLike) -> SB3Agent:
    """Load a file from ``latent-envs rl`` or ``SB3Agent.save``, or a plain PPO or SAC zip.

    SB3's files hold pickles, which can run any code: load only files that you trust.
    """
    algorithm, description, model = read_agent_file(path)
    if description is None:
        return SB3Agent(algorithm)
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
