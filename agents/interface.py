"""The wrappers between an environment and a learning agent, chosen by name."""

from dataclasses import dataclass
from typing import Any

from gymnasium.spaces import Dict
from gymnasium.vector import VectorEnv
from gymnasium.wrappers import FlattenObservation

from latent_envs import wrappers
from latent_envs.agents.toolkit import toolkit_of
from latent_envs.arrays import require_choice
from latent_envs.errors import InvalidInputError
from latent_envs.models import LatentModel, ModelLike
from latent_envs.models.plan_certificate import ROLLOUT
from latent_envs.tasks.stack import stacks_of
from latent_envs.wrappers import vector
from latent_envs.wrappers.vector.flat import FlatObservation

OBSERVATIONS = ("full", "latent", "raw")
ACTIONS = ("task", "raw")
QUICK_FILTERS = ("none", "paper", "cbf", "lyapunov")
FILTERS = (*QUICK_FILTERS, ROLLOUT)


def _forms(env: Any) -> Any:
    """The module whose wrappers fit this environment. Both use the same names."""
    return vector if isinstance(env, VectorEnv) else wrappers


def protect(
    env: Any, filter: str, model: ModelLike | None = None, penalty: float = 0.0, **options: Any
) -> Any:
    """A single or vector environment behind the named filter and a monitor."""
    require_choice(filter, FILTERS, "filter")
    if filter == "none":
        if penalty != 0.0:
            raise InvalidInputError("penalty is charged when a filter intervenes: choose a filter")
        return env
    forms = _forms(env)
    if filter == ROLLOUT:
        return forms.CertifiedSetMonitor(
            forms.RolloutFilter(env, model, penalty=penalty, **options)
        )
    wrapper = forms.LatentLyapunovFilter if filter == "lyapunov" else forms.LatentCBFFilter
    hold = "ignore" if filter == "paper" else "exact"
    return forms.CertifiedSetMonitor(wrapper(env, model, hold=hold, penalty=penalty, **options))


def with_vectors(env: Any) -> Any:
    """A single or vector environment whose observations are flattened, if they are a ``Dict``."""
    if isinstance(env, VectorEnv):
        return FlatObservation(env) if isinstance(env.single_observation_space, Dict) else env
    return FlattenObservation(env) if isinstance(env.observation_space, Dict) else env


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
        toolkit = toolkit_of(getattr(stacks_of(env)[0].core, "system", None))
        if self.observation == "latent":
            # An observation promises nothing, so an agent may be tried on other constants.
            env = _forms(env).LatentObservation(
                env, self.model, extra=toolkit.latent_extra, allow_mismatch=True
            )
        # The system's own observation is complete only together with its own action.
        elif (self.observation, self.action) == ("full", "task"):
            env = toolkit.task_observation(env)
        return toolkit.task_action(env) if self.action == "task" else env
