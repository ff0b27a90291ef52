"""A system and a family of models that the library knows nothing about."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from latent_envs import Certificate
from latent_envs.certification import grade
from latent_envs.models import Evidence, Family, LatentFunction, LearnedModel, Polytope, stored
from latent_envs.prover import affine, prove
from latent_envs.systems import RegulatedSystem


@dataclass(frozen=True, kw_only=True)
class DoubleIntegrator(RegulatedSystem):
    env_id, state_names = "DoubleIntegrator-v0", ("position", "speed")
    action_size, disturbance_size = 1, 1
    action_limit, start_radius = 1.0, 0.1

    dt: float = 0.1
    wall: float = 1.0
    disturbance_bound: float = 0.02

    @property
    def safe_limits(self):
        return np.array([self.wall, 2.0])

    def formula(self, state, action, disturbance):
        (position, speed), force = state, action[0] + disturbance[0]
        return position + self.dt * (speed + self.dt * force / 2), speed + self.dt * force


@stored
@dataclass(frozen=True)
class Band(LatentFunction):
    """h(z) = radius − |z|."""

    radius: float

    def __call__(self, latents):
        return self.parts(latents).min(axis=1)

    def parts(self, latents):
        return self.radius + latents * [-1.0, 1.0]


@stored
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LookAheadModel(LearnedModel):
    """z is the position one second ahead, and z⁺ ≈ z + effect·u."""

    family = "look-ahead"

    effect: float

    def encode_rows(self, states):
        return states.sum(axis=1, keepdims=True)

    def decode_rows(self, latents):
        return latents * [1.0, 0.0]

    def latent_terms(self, latents):
        return latents, np.full((len(latents), 1, 1), self.effect)


class LookAheadFamily(Family):
    """If |z| ≤ r and |position| ≤ r, the speed is at most 2r, which bounds the model's error."""

    def train(self, problem):
        system = problem.dynamics.require_equations("the look-ahead family")
        model = LookAheadModel(
            **problem.model_fields(),
            operating_state=np.zeros(2),
            operating_action=np.zeros(1),
            gain=np.ones((1, 1)),
            effect=float(system.linearise()[1].sum()),
        )
        claim = Certificate(
            kind="barrier",
            function=Band(0.3),
            gamma=0.07,
            lipschitz=1.0,
            rate=0.5,
            attractive_level=0.0,
            invariant_level=0.0,
            domain=Polytope.box(np.array([-0.35, -1.0]), np.array([0.35, 1.0])),
            disturbance_bound=system.disturbance_bound,
        )
        return model.with_certificates(grade(self.prove(model, claim, seconds=60, memory=1e9)))

    def prove(self, model, certificate, *, seconds, memory):
        system, domain = model.system, certificate.domain
        radius, gamma = certificate.function.radius, certificate.gamma

        def claim(point, *, about_error):
            state, action, push = point[:2], point[2:3], point[3:]
            following = system.step(state, action, push)
            now, then = state.sum(), following.sum()
            error, inside = then - now - model.effect * action[0], [radius - now, radius + now]
            if about_error:
                return inside, [gamma - error, gamma + error]
            stays = affine(-domain.normals, following, domain.offsets)
            margins = system.path_margins(state, following)
            return [*inside, radius - then, radius + then], [*stays, *margins]

        reach = np.array([*domain.bounds()[1], system.action_limit, certificate.disturbance_bound])
        statuses = {
            prove(partial(claim, about_error=flag), -reach, reach, seconds, memory).status
            for flag in (True, False)
        }
        # Full force against z must meet the filter's condition everywhere in the set.
        if gamma > min(model.effect, certificate.rate * radius):
            statuses.add("refuted")
        outcome = next(item for item in ("refuted", "unknown", "proved") if item in statuses)
        return Evidence(method="proved", outcome=outcome, certificate=certificate, model=model)


DoubleIntegrator.register()
LookAheadFamily().register("look-ahead")
