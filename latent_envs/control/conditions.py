"""Each certificate's latent condition, as inequalities on the action."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from latent_envs.arrays import ROUNDING, Floats
from latent_envs.errors import InvalidInputError
from latent_envs.models import Certificate, LatentModel, LearnedModel
from latent_envs.models.certificate import FILTER_ALLOWANCE
from latent_envs.models.custom import HOLD_INSTANTS, FunctionModel
from latent_envs.models.gradients import gradients
from latent_envs.models.linear import PolytopeBarrier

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


def condition_at(
    model: LatentModel, certificate: Certificate, state: Floats, hold: str
) -> Condition:
    states = state[None]
    latents = model.encode_rows(states)
    function, rate = certificate.function, certificate.rate
    values = function(latents)
    if np.isnan(values[0]):
        raise InvalidInputError(f"the {certificate.kind} function is NaN at the state {state}")
    if certificate.kind == "lyapunov" and values[0] < -ROUNDING:
        raise InvalidInputError(f"lyapunov must not be negative, but is at the state {state}")
    allowance = FILTER_ALLOWANCE if isinstance(model, LearnedModel) else ROUNDING
    inside = bool(certificate.admits(states, values, allowance)[0])
    if isinstance(model, FunctionModel) and model.time == "continuous":
        exact = hold == "exact"
        return Condition(inside and exact, _flow_slack(model, certificate, state, exact))

    drift, inputs = model.affine_terms(states)

    def following(actions: Floats) -> Floats:
        return np.asarray(drift + actions @ inputs[0].T)

    if certificate.kind == "lyapunov":
        control = model.control_rows(latents)
        ceiling = np.minimum(rate * values, function.ceiling if inside else np.inf)
        return Condition(
            inside,
            lambda actions: ceiling - function.parts(following(actions)),
            None if control is None else control[0],
            # A learned certificate is established for its own controller as well.
            None if control is None else lambda actions: np.zeros((len(actions), 1)),
        )
    if isinstance(function, PolytopeBarrier) and isinstance(model, LearnedModel):

        def room(actions: Floats) -> Floats:
            return function.parts(following(actions)) - function.margins

        backup = function.backup_rows(model, latents)[0]
        return Condition(inside, lambda actions: room(actions) - (1 - rate) * values, backup, room)
    floor = (1.0 - rate) * function.parts(latents) + certificate.lipschitz * certificate.gamma
    return Condition(inside, lambda actions: function.parts(following(actions)) - floor)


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
