"""A filter on the policy's side, for use without a wrapper."""

import inspect
from typing import Any

import numpy as np

from latent_envs.arrays import Array, as_floats, as_rows
from latent_envs.control import FilterResult, SafetyFilter
from latent_envs.errors import InvalidInputError
from latent_envs.models import ModelLike
from latent_envs.models.user_function import call


def _options_of(predict: Any) -> list[str]:
    """Which of Stable-Baselines3's keyword arguments a ``predict`` method takes."""
    taken = inspect.signature(predict).parameters
    takes_all = any(item.kind is item.VAR_KEYWORD for item in taken.values())
    names = ("state", "episode_start", "deterministic")
    return [name for name in names if takes_all or name in taken]


class SafePolicy:
    """Shield a callable, a torch module or an object with ``predict``, which sees true states.

    No environment is at hand to check the model against, so it must be the right one.
    ``options`` go to ``SafetyFilter``, and ``last_result`` holds the latest statuses.
    """

    def __init__(
        self, policy: Any, model: ModelLike, kind: str = "barrier", **options: str
    ) -> None:
        if not (hasattr(policy, "predict") or callable(policy)):
            raise InvalidInputError(f"policy must be callable or have predict(), got {policy!r}")
        self.policy = policy
        self._option_names = _options_of(policy.predict) if hasattr(policy, "predict") else []
        self.filter = SafetyFilter(model, kind, **options)
        self.last_result: FilterResult | None = None

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """A plain callable is given one observation at a time."""
        states, single = as_rows(observation, self.filter.model.state_size, "the observation")
        # The policy gets a copy, so whatever it does to it, the filter sees the true state.
        seen = states.copy()
        if hasattr(self.policy, "predict"):
            given = {"state": state, "episode_start": episode_start, "deterministic": deterministic}
            options = {name: given[name] for name in self._option_names}
            proposal = self.policy.predict(seen[0] if single else seen, **options)
            # A pair is (action, state), unless it is itself an action of two numbers.
            if isinstance(proposal, tuple) and len(proposal) == 2 and np.ndim(proposal[0]) > 0:
                proposal, state = proposal
        else:
            proposals = [as_floats(call(self.policy, row), "the policy's action") for row in seen]
            proposal = proposals[0] if single else proposals
        self.last_result = self.filter(states[0] if single else states, proposal)
        return self.last_result.action, state

    def __call__(self, observation: Any) -> Array:
        return self.predict(observation)[0]
