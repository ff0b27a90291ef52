"""What a filter does to one proposed action."""

from abc import ABC, abstractmethod

import numpy as np

from latent_envs.arrays import Array, Floats

# A rule's answer is a code: a status, plus CHANGED if the action differs from the proposal.
PASSED, CORRECTED, BACKUP, UNCERTIFIED, INFEASIBLE = range(5)
STATUSES = ("passed", "corrected", "backup", "uncertified", "infeasible")
CHANGED = 8
NOT_FINITE = -1


class Rule(ABC):
    """One way of meeting one certificate's condition."""

    @abstractmethod
    def apply(self, state: Floats, proposal: Array, action: Array) -> int:
        """Write the filtered ``action``, in the action space's dtype, and return its code.

        Shapes have been checked. The code is NOT_FINITE if the state or proposal is not.
        """

    def apply_batch(self, states: Floats, proposals: Array, actions: Array) -> Array:
        """``apply`` for each row."""
        rows = zip(states, proposals, actions, strict=True)
        return np.array([self.apply(*row) for row in rows], dtype=np.int64)
