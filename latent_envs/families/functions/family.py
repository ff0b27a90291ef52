"""The family of models that are made of a user's own functions."""

from functools import partial
from typing import Any

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.errors import InvalidInputError
from latent_envs.families.functions.building import build_model
from latent_envs.families.functions.model import FunctionModel
from latent_envs.families.functions.rule import (
    BACKUPS,
    Source,
    TracedRule,
    pack_tables,
    traced_condition,
)
from latent_envs.families.functions.traced import HOLD_INSTANTS, TracedScalars
from latent_envs.models import Certificate, Evidence, Family
from latent_envs.models.gradients import gradients
from latent_envs.models.rule import Condition, Rule, Slack


class FunctionFamily(Family):
    build = staticmethod(build_model)

    def rule(self, model: Any, certificate: Certificate, solver: str, hold: str) -> Rule | None:
        if solver != "auto" or hold != "exact" or model.untraced is not None:
            return None
        return TracedRule(model, certificate, _source(model, certificate))

    def condition(
        self, model: Any, certificate: Certificate, state: Floats, inside: bool, hold: str
    ) -> Condition | None:
        exact, is_discrete = hold == "exact", model.time != "continuous"
        traced = _source(model, certificate)(len(state)) if exact else None
        is_plain = is_discrete and BACKUPS not in certificate.details
        if traced is not None and not (is_plain and traced[1].groups is None):
            model.affine_terms(state[None])  # It names a function that is not finite here.
            tables = pack_tables(*traced, certificate)
            return traced_condition(tables, certificate, state, inside=inside)
        if is_discrete:
            return None
        return Condition(inside and exact, _flow_slack(model, certificate, state, exact))

    def prove(self, model: Any, certificate: Certificate, **budget: Any) -> Evidence:
        from latent_envs.families.functions.proof import prove_barriers

        if model.system is None:
            raise InvalidInputError(
                "a proof of a hand-written model needs the equations of the true system: give a "
                "System, or its environment, as env="
            )
        return prove_barriers(model, certificate, **budget)


FUNCTIONS = FunctionFamily()


def _source(model: Any, certificate: Certificate) -> Source:
    if isinstance(model, FunctionModel):
        return partial(model.traced_for, certificate)
    if not isinstance(certificate.function, TracedScalars):
        raise InvalidInputError("a traced model needs a certificate whose function is traced too")
    return partial(_as_it_is, (model, certificate.function))


def _as_it_is(traced: Any, size: int) -> Any:
    return traced


def _flow_slack(
    model: FunctionModel, certificate: Certificate, state: Floats, exact: bool
) -> Slack:
    """(h(z(τ)) − h(z(0)))/τ ≥ −α·h(z(0)) + Lγ as τ → 0 and, if exact, along the held action.

    For a Lyapunov function, −V takes the place of h and ρ that of α, without the margin.
    """
    function, states = certificate.function, state[None]
    sign = 1.0 if certificate.kind == "barrier" else -1.0
    latents = model.encode_rows(states)
    now = sign * function.parts(latents)
    margin = certificate.lipschitz * certificate.gamma if sign > 0 else 0.0
    allowed = certificate.rate * now - margin
    drift, inputs = model.affine_terms(states)
    slopes = sign * gradients(function, latents[0])
    times = np.linspace(0.0, model.dt or 0.0, HOLD_INSTANTS + 1)[1:]

    def slack(actions: Floats) -> Floats:
        columns = [(drift + actions @ inputs[0].T) @ slopes + allowed]
        if exact:
            paths = np.array([model.path(state, action) for action in actions])
            for index, time in enumerate(times):
                columns.append((sign * function.parts(paths[:, index]) - now) / time + allowed)
        return np.hstack(columns)

    return slack
