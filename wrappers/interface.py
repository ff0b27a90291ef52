"""The wrappers between an environment and a learning agent, chosen by name."""

from dataclasses import dataclass
from typing import Any

from gymnasium.vector import VectorEnv

from latent_envs import wrappers
from latent_envs.arrays import require_choice
from latent_envs.errors import InvalidInputError
from latent_envs.models import LatentModel, ModelLike
from latent_envs.systems import TwoCar
from latent_envs.wrappers import vector
from latent_envs.wrappers.observation import Extra
from latent_envs.wrappers.planar import goal_features
from latent_envs.wrappers.vector.binding import stacks_of

OBSERVATIONS = ("full", "latent", "raw")
ACTIONS = ("task", "raw")
FILTERS = ("none", "paper", "cbf", "lyapunov")


def _family(env: Any) -> Any:
    """The module whose wrappers fit this environment. Both use the same names."""
    return vector if isinstance(env, VectorEnv) else wrappers


def protect(env: Any, filter: str, model: ModelLike | None = None, penalty: float = 0.0) -> Any:
    """A single or vector environment behind the named filter and a monitor."""
    require_choice(filter, FILTERS, "filter")
    if filter == "none":
        if penalty != 0.0:
            raise InvalidInputError("penalty is charged when a filter intervenes: choose a filter")
        return env
    family = _family(env)
    wrapper = family.LatentLyapunovFilter if filter == "lyapunov" else family.LatentCBFFilter
    hold = "ignore" if filter == "paper" else "exact"
    return family.CertifiedSetMonitor(wrapper(env, model, hold=hold, penalty=penalty))


@dataclass(frozen=True)
class Aids:
    """The wrappers that make one system's task learnable. Saved agents rely on them."""

    action: str | None = None
    observation: str | None = None
    latent_extra: Extra | None = None


_AIDS: dict[type, Aids] = {TwoCar: Aids("PlanarVelocity", "PlanarObservation", goal_features)}


@dataclass(frozen=True)
class Interface:
    """The wrappers between an agent and a possibly filtered environment.

    ``"raw"`` is the environment's own space. ``"full"`` and ``"task"`` are the same, except on a
    system whose own spaces are hard to learn in. ``"latent"`` is z = E(x) under ``model``, with
    the goal appended where z hides it.
    """

    observation: str = "raw"
    action: str = "raw"
    model: LatentModel | None = None

    def __post_init__(self) -> None:
        require_choice(self.observation, OBSERVATIONS, "observation")
        require_choice(self.action, ACTIONS, "action")

    def wrap(self, env: Any) -> Any:
        """Wrap a single or a vector environment."""
        family = _family(env)
        core = stacks_of(env)[0][0] if family is vector else env.unwrapped
        aids = _AIDS.get(type(getattr(core, "system", None)), Aids())
        if self.observation == "latent":
            # An observation promises nothing, so an agent may be tried on other constants.
            env = family.LatentObservation(
                env, self.model, extra=aids.latent_extra, allow_mismatch=True
            )
        # The system's own observation is complete only together with its own action.
        elif (self.observation, self.action) == ("full", "task") and aids.observation:
            env = getattr(family, aids.observation)(env)
        return getattr(family, aids.action)(env) if self.action == "task" and aids.action else env
