"""The paper's family."""

from dataclasses import fields

from latent_envs.arrays import require_choice
from latent_envs.errors import InvalidInputError, TrainingError
from latent_envs.extras import require
from latent_envs.families.linear.family import LINEAR
from latent_envs.families.neural.learning.options import NeuralOptions
from latent_envs.families.neural.model import NeuralModel
from latent_envs.families.neural.proof import check_proved
from latent_envs.families.neural.sampled import check_sampled
from latent_envs.models import Family, grading
from latent_envs.tasks.problem import Problem


class PaperFamily(Family):
    search = staticmethod(check_sampled)
    prove = staticmethod(check_proved)

    def suits(self, problem: Problem) -> bool:
        """Its own options were given, or no linear encoder of this size can be exact."""
        system = problem.dynamics.equations
        is_centred = problem.allows_rest_point and (system is None or system.is_centred)
        return bool(problem.options) or (is_centred and not LINEAR.suits(problem))

    def train(self, problem: Problem) -> NeuralModel:
        system = problem.dynamics.require_equations("the paper architecture")
        if not system.is_centred:
            raise InvalidInputError("the paper architecture does not take traced equations")
        for name in problem.options:
            require_choice(name, [item.name for item in fields(NeuralOptions)], "a paper option")
        size = {} if problem.latent_size is None else {"latent_dim": problem.latent_size}
        options = NeuralOptions(**{**problem.options, **size})
        require("torch", "learn")
        from latent_envs.families.neural.learning.training import train_neural

        model = train_neural(system, options, seed=problem.seed, checkpoint=problem.checkpoint)
        if not problem.prove:
            return model
        evidence = check_proved(model, model.certificate)
        if not evidence.holds:
            raise TrainingError(f"the proof ended as {evidence.outcome}: {evidence.reason}")
        return model.with_certificates(grading.grade(evidence))


PAPER = PaperFamily()
