"""A filter on the policy's side, for use without a wrapper."""

from typing import Any

from latent_envs.arrays import Array, as_floats, as_rows
from latent_envs.control import FilterResult, SafetyFilter
from latent_envs.errors import InvalidInputError
from latent_envs.models import ModelLike


class SafePolicy:
    """Shield any callable, or any object with ``predict``. Observations must be true states.

    No environment is at hand to check the model against, so it must be the right one.
    ``options`` go to ``SafetyFilter``, and ``last_result`` holds the latest statuses.
    """

    def __init__(
        self, policy: Any, model: ModelLike, kind: str = "barrier", **options: str
    ) -> None:
        if not (hasattr(policy, "predict") or callable(policy)):
            raise InvalidInputError(f"policy must be callable or have predict(), got {policy!r}")
        self.policy = policy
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
            proposal, state = self.policy.predict(
                seen[0] if single else seen,
                state=state,
                episode_start=episode_start,
                deterministic=deterministic,
            )
        else:
            proposals = [as_floats(self.policy(row), "the policy's action") for row in seen]
            proposal = proposals[0] if single else proposals
        self.last_result = self.filter(states[0] if single else states, proposal)
        return self.last_result.action, state

    def __call__(self, observation: Any) -> Array:
        return self.predict(observation)[0]
