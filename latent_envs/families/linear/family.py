"""The linear family."""

from typing import Any

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.families.linear.checks import check_proved, check_sampled
from latent_envs.families.linear.claims import has_claims
from latent_envs.families.linear.kernels import LinearRule, check_step, check_steps, pack_tables
from latent_envs.families.linear.model import LinearModel, PolytopeBarrier, lasting_modes
from latent_envs.models import Certificate, Evidence, Family
from latent_envs.models.rule import Condition, Rule, StepKernel
from latent_envs.tasks.problem import Problem


class LinearFamily(Family):
    def suits(self, problem: Problem) -> bool:
        system, size = problem.dynamics.equations, problem.latent_size
        if system is not None and not system.is_centred:
            return True
        fits = system is None or size is None or size >= lasting_modes(system.linearise()[0])
        return fits and problem.allows_rest_point and not problem.options

    def train(self, problem: Problem) -> LinearModel:
        from latent_envs.families.linear.learning.training import train_linear

        return train_linear(problem)

    def rule(
        self, model: LinearModel, certificate: Certificate, solver: str, hold: str
    ) -> Rule | None:
        tables = pack_tables(model, certificate) if solver == "auto" else None
        return None if tables is None else LinearRule(certificate, tables)

    def condition(
        self, model: LinearModel, certificate: Certificate, state: Floats, inside: bool, hold: str
    ) -> Condition | None:
        """A polytope allows for the model's error face by face, and has a backup."""
        barrier, latents = certificate.function, model.encode_rows(state[None])
        if not isinstance(barrier, PolytopeBarrier) or certificate.kind != "barrier":
            return None
        drift, floor = model.latent_terms(latents)[0], (1 - certificate.rate) * barrier(latents)

        def room(actions: Floats) -> Floats:
            return barrier.parts(drift + actions @ model.inputs.T) - barrier.margins

        backup = barrier.backup_rows(model, latents)[0]
        covers = (lambda actions: np.zeros((len(actions), 1))) if barrier.direct_backup else room
        return Condition(inside, lambda actions: room(actions) - floor, backup, covers)

    def step_kernel(self, model: LinearModel, certificate: Certificate) -> StepKernel | None:
        tables = pack_tables(model, certificate)
        return None if tables is None else StepKernel(tables, check_step, check_steps)

    def search(
        self, model: LinearModel, certificate: Certificate, **budget: Any
    ) -> Evidence | None:
        return (
            check_sampled(model, certificate, **budget) if has_claims(model, certificate) else None
        )

    def prove(self, model: LinearModel, certificate: Certificate, **budget: Any) -> Evidence:
        check = check_proved if has_claims(model, certificate) else super().prove
        return check(model, certificate, **budget)


class WidestFamily(Family):
    """Another way to train a linear model, which ``LinearFamily`` then serves."""

    def train(self, problem: Problem) -> LinearModel:
        from latent_envs.families.linear.learning.widest import train_widest

        return train_widest(problem)


LINEAR, WIDEST = LinearFamily(), WidestFamily()
