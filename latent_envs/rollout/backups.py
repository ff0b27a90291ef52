"""Users' policies and models as the backups of plans."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
from gymnasium import spaces

from latent_envs.arrays import Array, Floats
from latent_envs.control import SafetyFilter
from latent_envs.errors import InvalidInputError
from latent_envs.models import LatentModel
from latent_envs.policies import predict, private_copy, require_policy
from latent_envs.rollout.actions import Actions
from latent_envs.tasks.true_state import read_state


@dataclass(frozen=True, eq=False)
class PolicyBackup:
    """A policy on one observation. Each call starts afresh, as plans branch at every step."""

    policy: Any
    actions: Actions

    def __call__(self, observation: Any, info: dict[str, Any]) -> Array:
        fresh = {"state": None, "episode_start": np.ones(1, bool), "deterministic": True}
        action, _ = predict(self.policy, private_copy(observation), **fresh)
        return self.actions.read(action, "the backup's action")[0]


def policy_backups(backup: Any, actions: Actions) -> list[PolicyBackup]:
    """From one policy, or a list of them."""
    policies = list(backup) if isinstance(backup, list | tuple) else [backup]
    if not policies:
        raise InvalidInputError("backup must be a policy or several, got none")
    for policy in policies:
        require_policy(policy, "a backup")
    return [PolicyBackup(policy, actions) for policy in policies]


@runtime_checkable
class Recovering(Protocol):
    """A model that has learned a backup policy, and where it recovers."""

    def backup_action(self, observation: Any) -> Array: ...

    def is_sure(self, observation: Any) -> bool: ...


@dataclass(frozen=True, eq=False)
class ModelBackup:
    """A model's backup policy, or its controller, or else its filter's answer to doing nothing."""

    model: LatentModel
    actions: Actions
    space: spaces.Space[Any]

    def _state(self, observation: Any, info: dict[str, Any]) -> Floats:
        if self.model.state_from == "observation":
            return np.asarray(spaces.flatten(self.space, observation), float)
        return np.asarray(read_state(self.model.state_from, None, observation, info), float)

    @cached_property
    def _learned(self) -> Recovering | None:
        return self.model if isinstance(self.model, Recovering) else None

    @cached_property
    def _filter(self) -> SafetyFilter:
        return SafetyFilter(self.model, self.model.certificate.kind)

    def __call__(self, observation: Any, info: dict[str, Any]) -> Array:
        model = self.model
        if self._learned is not None:
            action = self._learned.backup_action(observation)
        else:
            state = self._state(observation, info)
            rows = model.control_rows(model.encode_rows(state[None]))
            action = self._filter(state, self.actions.neutral).action if rows is None else rows[0]
        return self.actions.read(action, "the model's backup action")[0]

    def has_recovered(self, observation: Any, info: dict[str, Any]) -> bool:
        """Whether the model expects to keep this state safe."""
        if self._learned is not None:
            return self._learned.is_sure(observation)
        return bool(self.model.certificate.contains(self._state(observation, info)))
