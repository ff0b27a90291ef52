"""The family of linear models for a sensor error and a delay."""

from typing import TYPE_CHECKING, Any

from latent_envs.errors import InvalidInputError
from latent_envs.families.linear.family import LinearFamily
from latent_envs.families.sensed.checks import check_proved, check_sampled
from latent_envs.families.sensed.model import SensedModel
from latent_envs.models import Certificate, Evidence
from latent_envs.tasks.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SensedFamily(LinearFamily):
    def suits(self, problem: Problem) -> bool:
        return problem.sensed_equations is not None and bool(problem.prove or not problem.policies)

    def train(self, problem: Problem) -> SensedModel:
        from latent_envs.families.sensed.training import train_sensed

        if (system := problem.sensed_equations) is None:
            raise InvalidInputError(
                "this architecture needs a system's equations with a sensor_error or a delay, its "
                "own safe set and starts, and no wrapper or log"
            )
        return train_sensed(problem, system)

    def search(self, model: Any, certificate: Certificate, **budget: Any) -> Evidence:
        return check_sampled(model, certificate, **budget)

    def prove(self, model: Any, certificate: Certificate, **budget: Any) -> Evidence:
        return check_proved(model, certificate, **budget)

    def draw(self, model: SensedModel, seed: int) -> "Figure":
        from latent_envs.families.sensed.figure import draw_sets

        return draw_sets(model)


SENSED = SensedFamily()
