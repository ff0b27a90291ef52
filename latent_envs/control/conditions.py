"""Each certificate's latent condition, as inequalities on the action."""

import numpy as np

from latent_envs.arrays import ROUNDING, Floats
from latent_envs.errors import InvalidInputError
from latent_envs.models import Certificate, LatentModel
from latent_envs.models.family import family_of
from latent_envs.models.rule import Condition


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
    inside = bool(certificate.admits(states, values, model.allowance)[0])
    if own := family_of(model).condition(model, certificate, state, inside, hold):
        return own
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
    floor = (1.0 - rate) * function.parts(latents) + certificate.lipschitz * certificate.gamma
    return Condition(inside, lambda actions: function.parts(following(actions)) - floor)
