"""The recovery family."""

from typing import TYPE_CHECKING

from latent_envs.arrays import Floats
from latent_envs.extras import require
from latent_envs.families.recovery.model import RecoveryModel
from latent_envs.families.recovery.rule import RecoveryRule
from latent_envs.models import Certificate, Family
from latent_envs.tasks.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class RecoveryFamily(Family):
    def suits(self, problem: Problem) -> bool:
        """It needs episodes, and has no operating point and no proof to offer."""
        return not problem.needs_rest_point

    def require_extras(self) -> None:
        require("torch", "learn")
        require("stable_baselines3", "learn")

    def train(self, problem: Problem) -> RecoveryModel:
        self.require_extras()
        from latent_envs.families.recovery.learning.training import train_recovery

        return train_recovery(problem)

    def rule(
        self, model: RecoveryModel, certificate: Certificate, solver: str, hold: str
    ) -> RecoveryRule:
        return RecoveryRule(model, certificate)

    def known_failure(self, model: RecoveryModel, certificate: Certificate) -> Floats | None:
        state = model.unsafe_state
        return state if state is not None and certificate.contains(state) else None

    def draw(self, model: RecoveryModel, seed: int) -> "Figure":
        from latent_envs.families.recovery.figure import draw_recovery

        return draw_recovery(model, seed)


RECOVERY = RecoveryFamily()
