"""A filter on the policy's side, for use without a wrapper."""

import copy
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from latent_envs.agents.interface import Interface
from latent_envs.agents.sb3 import SB3Agent, shows_normalisation
from latent_envs.arrays import ROUNDING, Array, Floats, as_floats, as_rows
from latent_envs.control import FilterResult, SafetyFilter
from latent_envs.errors import CertificateExitWarning, InvalidInputError
from latent_envs.models import ModelLike
from latent_envs.policies import begin_episode, call, predict, require_policy
from latent_envs.spaces import row_of
from latent_envs.tasks.memory import Memory


class SafePolicy:
    """Shield a callable, a torch module or an object with ``predict``, which sees states.

    It keeps the actions in flight and the window, for a model with a delay or a history. So call it
    once for each step, send what it returns, and begin each episode with ``reset()`` or
    ``episode_start=``.

    No environment is at hand to check the model against, so it must be the right one.
    ``options`` go to ``SafetyFilter``, and ``last_result`` holds the latest statuses.

    Args:
        policy: What proposes the actions.
        model: A shipped model's name, a path or a ``LatentModel``.
        kind: Which of the model's certificates to use: ``"barrier"`` or ``"lyapunov"``.
        **options: Passed to ``SafetyFilter``.
    """

    def __init__(
        self, policy: Any, model: ModelLike, kind: str = "barrier", **options: str
    ) -> None:
        require_policy(policy, "policy")
        _require_raw_observations(policy)
        self.policy, self.filter = policy, SafetyFilter(model, kind, **options)
        self.last_result: FilterResult | None = None
        # The full states of the last call, if the model has a memory, and the actions sent there.
        self._last: tuple[Floats, Array] | None = None

    def reset(self) -> None:
        """Begin an episode: forget the last one, and reset a policy that can be."""
        self.last_result = self._last = None
        begin_episode(self.policy)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """A plain callable is given one observation at a time.

        Args:
            observation: One observation ``(n,)``, or a batch ``(rows, n)``.
            state: A recurrent policy's hidden state, in that policy's own shape.
            episode_start: Whether each row begins an episode, ``(rows,)``. A recurrent policy reads
                it, and it clears the actions in flight and the window.
            deterministic: Whether a policy that was trained with exploration noise leaves it out.
        """
        # After an error, no status of an earlier action may stand for this one.
        self.last_result = None
        memory, layout = self.filter.model.memory, self.filter.model.layout
        if memory is None:
            states, single = self.filter.model.state_rows(observation, "the observation")
            full = states
        else:
            states, single = as_rows(layout(observation), memory.size, "the observation")
            full = self._remembered(memory, states, episode_start)
        # The policy gets a copy, so whatever it does to it, the filter sees the true state.
        if isinstance(observation, Mapping) or not layout.keeps_entries:
            seen = copy.deepcopy(observation)
        else:
            seen = states[0].copy() if single else states.copy()
        if isinstance(self.policy, SB3Agent) and self.policy.interface != Interface():
            system = self.filter.model.system
            actions = self.policy.act_on_states(system, states.copy(), deterministic=deterministic)
            proposal: Any = actions[0] if single else actions
        elif hasattr(self.policy, "predict"):
            given = {"state": state, "episode_start": episode_start, "deterministic": deterministic}
            proposal, state = predict(self.policy, seen, **given)
        else:
            rows = [seen] if single else [row_of(seen, index) for index in range(len(states))]
            proposals = [as_floats(call(self.policy, row), "the policy's action") for row in rows]
            proposal = proposals[0] if single else proposals
        self.last_result = self.filter(full[0] if single else full, proposal)
        if memory is not None:
            self._last = full, self.last_result.action.reshape(len(full), -1).copy()
        return self.last_result.action, state

    def _remembered(self, memory: Memory, measured: Floats, episode_start: Any) -> Floats:
        """The full states now. A jump that no step explains shows a reset that was not told."""
        fresh = np.ravel(False if episode_start is None else episode_start).astype(bool)
        if len(fresh) not in (1, len(measured)):
            raise InvalidInputError(f"episode_start must have one entry or {len(measured)}")
        if self._last is None or fresh.all():
            return memory.begin(measured)
        before, sent = self._last
        if len(before) != len(measured):
            raise InvalidInputError(
                f"got {len(measured)} observations after {len(before)}: call reset() in between"
            )
        following, model = memory.advance(before, sent, measured), self.filter.model
        errors = np.linalg.norm(model.error_rows(before, sent.astype(float), following), axis=1)
        if ((errors > self.filter.certificate.gamma + ROUNDING) & ~fresh).any():
            warnings.warn(
                "the guarantee broke: this observation cannot follow the last one. If an episode "
                "has begun, call reset() or pass episode_start= to forget the last one.",
                CertificateExitWarning,
                stacklevel=3,
            )
        return np.where(fresh[:, None], memory.begin(measured), following)

    def __call__(self, observation: Any) -> Array:
        """The policy's action for one true state or a batch, after the filter.

        Args:
            observation: One observation ``(n,)``, or a batch ``(rows, n)``.
        """
        return self.predict(observation)[0]


def _require_raw_observations(policy: Any) -> None:
    """An agent that was trained under ``VecNormalize`` takes numbers that are not states."""
    advice = (
        "this agent was trained under VecNormalize, and the filter would take a normalised "
        "observation for the state. Put the filter in the environment, under VecNormalize; or give "
        "SafePolicy a function that calls normalize_obs and then the agent, and pass it true states"
    )
    normaliser = getattr(policy, "get_vec_normalize_env", lambda: None)()
    if normaliser is not None and normaliser.norm_obs:
        raise InvalidInputError(advice)
    if normaliser is None and shows_normalisation(policy):
        warnings.warn(advice, stacklevel=3)
