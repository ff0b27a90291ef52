"""What a family gives a filter and a monitor: conditions on the action, and compiled kernels."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from latent_envs.arrays import Array, Bools, Floats
from latent_envs.errors import InvalidInputError
from latent_envs.models.certificate import Certificate

# A rule's answer is a code: a status, plus CHANGED if the action differs from the proposal.
PASSED, CORRECTED, BACKUP, UNCERTIFIED, INFEASIBLE = range(5)
STATUSES = ("passed", "corrected", "backup", "uncertified", "infeasible")
UNCOVERED = STATUSES[UNCERTIFIED:]
CHANGED = 8
NOT_FINITE = -1


# Actions (rows, m) -> one column for each inequality, which holds where it is at least 0.
Slack = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Condition:
    """What the action must meet at one state.

    ``backup`` is the certificate's own action. If ``backup_slack`` is given, the backup is
    covered by the certificate when it meets that weaker condition.
    """

    inside: bool
    slack: Slack
    backup: Floats | None = None
    backup_slack: Slack | None = None


class StepKernel(NamedTuple):
    """A compiled check of one step, or of each of many, with the array that it reads first.

    Both map (data, state, action, next state) to (certified, h or V after it, model error).
    """

    data: Floats
    one: Callable[[Floats, Floats, Array, Floats], tuple[bool, float, float]]
    batch: Callable[[Floats, Floats, Array, Floats], tuple[Bools, Floats, Floats]]


class Rule(ABC):
    """One way of meeting one certificate's condition."""

    def __init__(self, certificate: Certificate) -> None:
        self._certificate = certificate

    def contains(self, state: Floats) -> bool:
        """Whether a checked state is in the certified set. A compiled rule can say so faster."""
        return bool(self._certificate.contains(state))

    @abstractmethod
    def apply(self, state: Floats, proposal: Array, action: Array) -> int:
        """Write the filtered ``action``, in the action space's dtype, and return its code.

        Shapes have been checked. The code is NOT_FINITE if the state or proposal is not.
        """

    def compile(self, states: Floats, proposals: Floats, dtype: Any, *, batch: bool) -> None:
        """Run each kernel that a call may need. The answers are dropped."""
        actions = np.empty(proposals.shape, dtype)
        for row in zip(states, proposals, actions, strict=True):
            self.apply(*row)
        self.contains(states[0])
        if batch:
            self.apply_batch(states, proposals, actions)

    def masks(self, states: Floats) -> Bools:
        """For each state, which values of a discrete action would pass, entry after entry."""
        raise InvalidInputError("this model's filter gives no action masks")

    def apply_batch(self, states: Floats, proposals: Array, actions: Array) -> Array:
        """``apply`` for each row."""
        rows = zip(states, proposals, actions, strict=True)
        return np.array([self.apply(*row) for row in rows], dtype=np.int64)
