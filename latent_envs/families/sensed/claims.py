"""A sensed model's certificate, as inequalities about true states and the true step.

The sensor error enters the filter linearly, so it needs no dimension of its own: it widens faces,
and it shakes the backup's action. docs/sensors.md shows how the claims add up to the guarantee.
"""

from functools import partial

import numpy as np

from latent_envs.arrays import Array, Floats
from latent_envs.errors import InvalidInputError
from latent_envs.families.linear.claims import PAD, Claim, Terms, squared_norm
from latent_envs.families.sensed.model import NestedBarrier, SensedModel
from latent_envs.models import Certificate
from latent_envs.prover import affine
from latent_envs.systems.base import Stepper
from latent_envs.systems.dynamics import Dynamics

STARTS = "every start state is in the inner set"
BOUNDED = "the outer set lies inside the domain"
BACKUP = "the backup fits the box and keeps the {} set, whatever is measured"
ERROR = "the model error is within its bounds"
BACKUP_ERROR = "the model error under the backup is within its bounds"
PATH = "a step within the outer set is safe"

# With no sum above this, PAD covers the rounding in the filter and in the environment.
_LARGEST_TERM = 1e5


class SensedLoop:
    """The true system with its actions in flight, the model and its certificate.

    A point is a full true state, then the action that is sent, then a disturbance.
    """

    def __init__(self, model: SensedModel, certificate: Certificate) -> None:
        barrier, domain = certificate.function, certificate.domain
        if not isinstance(barrier, NestedBarrier) or domain is None:
            raise InvalidInputError("a SensedModel takes only the barrier that train gives")
        self.system = system = Dynamics[None](model.system).require_equations("this check")
        self.model, self.certificate, self.barrier = model, certificate, barrier
        self.action_low, self.action_high = system.action_bounds
        size, self.ignored = system.state_size, np.ones(model.state_size, bool)
        self.ignored[system.watched] = self.ignored[size:] = False
        self.delay = (model.state_size - size) // system.action_size
        self.low, self.high = (
            np.where(self.ignored, model.operating_state, end) for end in domain.bounds()
        )
        self.push = np.full(system.disturbance_size, certificate.disturbance_bound or 0.0)
        self.point_low = np.concatenate([self.low, self.action_low, -self.push])
        self.point_high = np.concatenate([self.high, self.action_high, self.push])

    def broken_side_condition(self) -> str | None:
        """What the step from the claims to the guarantee needs of the constants, if that fails."""
        model, barrier, certificate = self.model, self.barrier, self.certificate
        size, box = self.system.state_size, np.array([self.action_low, self.action_high])
        shown, carried = (
            model.spread(barrier.normals),
            model.spread(barrier.normals @ model.dynamics),
        )
        assert certificate.domain is not None
        needs = {
            "it is an unconditional barrier with α = 1, levels of 0 and a direct backup": (
                (certificate.kind, certificate.conditional, certificate.rate)
                == ("barrier", False, 1)
                and certificate.invariant_level == certificate.attractive_level == 0.0
                and barrier.direct_backup
            ),
            "the model's action box is the system's": np.array_equal(
                [model.action_low, model.action_high], box
            ),
            "the backup's box lies in the action box": barrier.backup_box is None
            or (np.diff([box[0], *barrier.backup_box, box[1]], axis=0) >= 0.0).all(),
            "the domain is a box, in which the actions in flight range over the action box": (
                len(certificate.domain.offsets) == 2 * np.count_nonzero(~self.ignored)
                and np.array_equal([self.low[size:], self.high[size:]], np.tile(box, self.delay))
            ),
            "the operating point is in the domain": (
                (self.low <= model.operating_state) & (model.operating_state <= self.high)
            ).all(),
            "the model reads only what safety depends on": not model.encoder[:, self.ignored].any(),
            "every sum is small enough for its rounding to be bounded": self._is_well_scaled(),
            "the sensor error fits between the inner, the certified and the outer set": (
                (barrier.inner + shown <= 1.0 - PAD) & (barrier.outer >= 1.0 + shown)
            ).all(),
            "an action that passes leads into the inner set": (
                barrier.margins >= 1.0 - barrier.inner + barrier.true_margins + carried + PAD
            ).all(),
            "L bounds the slope of h": certificate.lipschitz
            >= np.linalg.norm(barrier.normals, axis=1).max() * (1.0 - 1e-12),
        }
        return next((f"it is false that {text}" for text, met in needs.items() if not met), None)

    def _is_well_scaled(self) -> bool:
        model, barrier = self.model, self.barrier
        states = np.maximum(-self.low, self.high) + np.abs(model.operating_state)
        actions = np.maximum(-self.action_low, self.action_high) + np.abs(model.operating_action)
        with np.errstate(all="ignore"):
            now = np.abs(model.encoder) @ states + model.spread(np.eye(model.latent_size))
            reach = np.maximum(now, np.abs(model.dynamics) @ now + np.abs(model.inputs) @ actions)
            terms = np.abs(np.vstack([barrier.normals, barrier.backup_gain])) @ reach
        sums = [terms, reach, states, barrier.outer, np.abs(barrier.true_margins)]
        return bool((np.concatenate(sums) <= _LARGEST_TERM).all())

    def encode(self, states: Array) -> Array:
        return affine(self.model.encoder, states - self.model.operating_state)

    def predict(self, latents: Array, actions: Array) -> Array:
        model = self.model
        both = np.concatenate([latents, actions - model.operating_action], axis=-1)
        return affine(np.hstack([model.dynamics, model.inputs]), both)

    def within(self, levels: Floats, latents: Array) -> Array:
        return affine(-self.barrier.normals, latents, levels)

    def stepper(self) -> Stepper:
        """The system's own step, within the domain."""
        kept = np.r_[: self.system.state_size, self.model.state_size : len(self.point_low)]
        return self.system.stepper(self.point_low[kept], self.point_high[kept])

    def claims(self) -> list[Claim]:
        """Call it only if no side condition is broken."""
        model, barrier, system = self.model, self.barrier, self.system
        size, count = system.state_size, system.action_size
        stepper, units = self.stepper(), np.eye(model.latent_size)
        noise = sum(np.linalg.norm(model.spread(rows)) for rows in (units, model.dynamics))
        gamma = max(self.certificate.gamma - float(noise), 0.0)
        # Twice what a cast to float32 can change, and all that a sensor error can.
        shake = 2.0**-23 * np.maximum(-self.action_low, self.action_high)
        shake = shake + model.spread(barrier.backup_gain)

        narrow, margins = barrier.backup_box, barrier.backup_margins
        low, high = (self.action_low, self.action_high) if narrow is None else narrow
        backup_margins = barrier.true_margins if margins is None else margins

        def step(points: Array) -> tuple[Array, Array, Array, Array, Array]:
            states, sent, pushes = np.split(points, model.state_size + np.array([0, count]), -1)
            queue = np.concatenate([states[..., size:], sent], axis=-1)
            taken = stepper(states[..., :size], queue[..., :count], pushes)
            following = np.concatenate([taken.following, queue[..., count:]], axis=-1)
            return self.encode(states), sent, self.encode(following), *taken[1:]

        def error(bounds: Floats, points: Array) -> Terms:
            latents, sent, following, _, conditions = step(points)
            errors = following - self.predict(latents, sent)
            small = (gamma * gamma - squared_norm(errors)) * (0.5 / max(gamma, PAD))
            goals = [small, conditions, self.within(bounds, errors)]
            return [self.within(barrier.outer, latents)], goals

        def path(points: Array) -> Terms:
            latents, _, following, margins, _ = step(points)
            return [self.within(barrier.outer, item) for item in (latents, following)], [margins]

        def backup(levels: Floats, points: Array) -> Terms:
            latents = self.encode(points[..., :-count])
            sent = (
                affine(-barrier.backup_gain, latents, model.operating_action) + points[..., -count:]
            )
            stays = self.within(levels - backup_margins, self.predict(latents, sent))
            fits = [high - sent, sent - low]
            return [self.within(levels, latents)], [stays, *fits]

        def bounded(states: Array) -> Terms:
            seen = system.watched
            room = [self.high[seen] - states[..., seen], states[..., seen] - self.low[seen]]
            return [self.within(barrier.outer, self.encode(states))], room

        resting = np.tile(system.resting_action, self.delay)
        starts = (
            np.append(system.start_bounds[0], resting),
            np.append(system.start_bounds[1], resting),
        )
        shaken = np.append(self.low, -shake), np.append(self.high, shake)
        ends = (
            np.concatenate([self.low, low, -self.push]),
            np.concatenate([self.high, high, self.push]),
        )
        under_backup = [Claim(BACKUP_ERROR, partial(error, backup_margins), *ends)]
        return [
            Claim(STARTS, lambda x: ([], [self.within(barrier.inner, self.encode(x))]), *starts),
            Claim(BOUNDED, bounded, self.low, self.high),
            Claim(BACKUP.format("inner"), partial(backup, barrier.inner), *shaken),
            Claim(BACKUP.format("outer"), partial(backup, barrier.outer), *shaken),
            *under_backup * (narrow is not None),
            Claim(ERROR, partial(error, barrier.true_margins), self.point_low, self.point_high),
            Claim(PATH, path, self.point_low, self.point_high),
        ]
