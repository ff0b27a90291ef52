"""A linear model's certificates, as inequalities about the true system's step.

Each claim is one formula that takes rows of floats, for a search, or the prover's symbols.
docs/proof.md shows how the claims add up to the guarantee.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import null_space

from latent_envs.arrays import Array, Floats
from latent_envs.bounds.transfer import direct_transfer
from latent_envs.errors import InvalidInputError
from latent_envs.families.linear.model import LinearModel, PolytopeBarrier, QuadraticLyapunov
from latent_envs.models import Certificate
from latent_envs.models.learned import equations_of
from latent_envs.prover import Proof, affine, clip, prove, square
from latent_envs.systems.base import BoundedStep
from latent_envs.systems.dynamics import Dynamics

# Every premise is loosened and every goal tightened by this. It covers the 1e-9 that `contains`
# allows, and the float64 rounding in the filter and the environment, given _LARGEST_TERM.
PAD = 1e-8
_LARGEST_TERM = 1e5
# Of one claim about pairs of faces, which keeps its memory small.
_MOST_GOALS = 20_000

STARTS = "every start state is in the set"
ERROR = "the model error is within its bounds"
DOMAIN = "a filtered step is safe and stays in the domain"
BACKUP = "the backup action fits the box and keeps the barrier"
EXISTS = "some action in the box keeps the barrier"
FITS = "the backup action fits the box"
KEPT = "a step of the backup stays in the set"
FILTERED = "a step that the Lyapunov filter passes stays in the set"
REGULATED = "latent LQR draws V towards the attractive level"

Terms = tuple[list[Array], list[Array]]


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates v with state = origin + basis·v, in whose box ``abs(v) <= reach`` a set lies.

    Boxes along a thin, tilted set's own axes make a proof far shorter.
    """

    origin: Floats
    basis: Floats
    reach: Floats


@dataclass(frozen=True, eq=False)
class Claim:
    """On the box, wherever every premise is at least 0, so is every goal.

    ``terms`` maps points ``(..., n)`` to lists of premises and goals. A point is a state, then
    an action (or its rounding), then a disturbance, unless the claim is ``latent``. Where the
    premises leave a state next to no choice of action, ``complete`` fills that in for a search.
    A claim with too many goals for one formula is proved in ``pieces``, and only a search uses its
    ``terms``.
    """

    name: str
    terms: Callable[[Array], Terms]
    low: Floats
    high: Floats
    latent: bool = False
    frame: Frame | None = None
    complete: Callable[[Floats], Floats] = np.asarray
    pieces: tuple[Callable[[Array], Terms], ...] = ()

    def __call__(self, points: Array) -> tuple[Array, Array]:
        premises, goals = self.terms(points)
        return (
            np.concatenate([points[..., :0], *premises], axis=-1) + PAD,
            np.concatenate(goals, axis=-1) - PAD,
        )

    def prove(
        self, seconds: float, memory: float = 2e9, progress: Callable[[float], None] | None = None
    ) -> Proof:
        """Run the prover. Counterexamples are points; boxes left are in the frame, if any."""
        if self.pieces:
            return self._prove_pieces(seconds, memory)
        frame = self.frame
        if frame is None:
            return prove(self, self.low, self.high, seconds, memory, progress)
        size = len(frame.reach)

        def unframed(points: Array) -> Array:
            states = affine(frame.basis, points[..., :size], frame.origin)
            return np.concatenate([states, points[..., size:]], axis=-1)

        low, high = (
            np.append(-frame.reach, self.low[size:]),
            np.append(frame.reach, self.high[size:]),
        )
        proof = prove(lambda points: self(unframed(points)), low, high, seconds, memory, progress)
        return replace(proof, counterexamples=unframed(proof.counterexamples))

    def _prove_pieces(self, seconds: float, memory: float) -> Proof:
        spent, boxes = 0.0, 0
        for terms in self.pieces:
            proof = replace(self, terms=terms, pieces=()).prove(max(seconds - spent, 0.0), memory)
            spent, boxes = spent + proof.seconds, boxes + proof.boxes
            if proof.status == "proved" and spent > seconds and terms is not self.pieces[-1]:
                proof = replace(
                    proof, status="unknown", boxes_left=np.array([[self.low, self.high]])
                )
            if proof.status != "proved":
                break
        return replace(proof, boxes=boxes, seconds=spent)


class Loop:
    """The true system, the model and one certificate, as terms for claims."""

    def __init__(self, model: LinearModel, certificate: Certificate) -> None:
        system, domain = equations_of(model), certificate.domain
        if domain is None:
            raise InvalidInputError("the certificate's domain is not bounded")
        self.model, self.certificate, self.system, self.domain = model, certificate, system, domain
        self.low, self.high = domain.bounds()
        # No claim depends on a coordinate that the system, the encoder and the domain all ignore.
        ignored = np.asarray(~(model.encoder.any(axis=0) | domain.normals.any(axis=0)))
        ignored[system.watched] = False
        self.low[ignored] = self.high[ignored] = model.operating_state[ignored]
        if len(system.watched) + ignored.sum() < system.state_size:
            raise InvalidInputError("the model reads a coordinate on which safety does not depend")
        reach = np.maximum(-self.low, self.high) + np.abs(model.operating_state)
        if not np.isfinite(reach).all():
            raise InvalidInputError("the certificate's domain is not bounded")
        self.latent_reach = np.abs(model.encoder) @ reach * (1.0 + 1e-9)
        self.action_low = model.action_low.astype(np.float64)
        self.action_high = model.action_high.astype(np.float64)
        self.action_reach = np.maximum(-self.action_low, self.action_high)
        # Twice what a cast to float32 can change.
        self.rounding = 2.0**-23 * self.action_reach
        self.push = np.full(system.disturbance_size, certificate.disturbance_bound or 0.0)
        self._stepper = system.stepper(
            np.concatenate([self.low, self.action_low, -self.push]),
            np.concatenate([self.high, self.action_high, self.push]),
        )

    def is_well_scaled(self) -> bool:
        """Whether every sum that the filter forms is small enough for PAD to cover its rounding."""
        model, function = self.model, self.certificate.function
        shift = self.action_reach + np.abs(model.operating_action)
        with np.errstate(all="ignore"):
            reach = np.maximum(
                self.latent_reach,
                np.abs(model.dynamics) @ self.latent_reach + np.abs(model.inputs) @ shift,
            )
            if isinstance(function, PolytopeBarrier):
                terms = np.abs(np.vstack([function.normals, function.backup_gain])) @ reach
            else:
                assert isinstance(function, QuadraticLyapunov)
                terms = np.append(
                    np.square(np.abs(function.factor) @ reach).sum(), np.abs(model.gain) @ reach
                )
        return bool((np.concatenate([terms, reach, self.high, -self.low]) <= _LARGEST_TERM).all())

    def claim(self, name: str, terms: Callable[[Array], Terms], *, rounding: bool = False) -> Claim:
        """A claim over states, disturbances, and either every action or every rounding of one."""
        low, high = (
            (-self.rounding, self.rounding) if rounding else (self.action_low, self.action_high)
        )
        return Claim(
            name,
            terms,
            np.concatenate([self.low, low, -self.push]),
            np.concatenate([self.high, high, self.push]),
        )

    def frame(self, seen: Floats, level: float) -> Frame | None:
        """A frame for the states in the domain with ‖seen·(x − x₀)‖² ≤ level, if one is found."""
        origin = self.model.operating_state
        rows = np.vstack([seen, null_space(seen).T])
        if len(rows) != len(origin) or not np.linalg.cond(rows) < 1e6:
            return None
        reach = np.abs(rows) @ np.maximum(self.high - origin, origin - self.low)
        reach[: len(seen)] = np.sqrt(max(level, 0.0) + PAD)
        # The inverse is right to about cond·2⁻⁵³ ≤ 1e-9, which this widening covers many times.
        return Frame(origin, np.linalg.inv(rows), reach + 1e-5 * reach.max())

    def starts(self, inside: Callable[[Array], Array]) -> Claim:
        low, high = self.system.start_bounds
        return Claim(STARTS, lambda x: ([], [inside(self.encode(x)), self.in_domain(x)]), low, high)

    def split(self, points: Array) -> list[Array]:
        size = self.system.state_size
        return np.split(points, [size, size + self.system.action_size], axis=-1)

    def encode(self, states: Array) -> Array:
        return affine(self.model.encoder, states - self.model.operating_state)

    def predict(self, latents: Array, actions: Array) -> Array:
        model = self.model
        both = np.concatenate([latents, actions - model.operating_action], axis=-1)
        return affine(np.hstack([model.dynamics, model.inputs]), both)

    def step(self, states: Array, actions: Array, pushes: Array) -> BoundedStep:
        low, high = self.system.action_bounds
        if (self.action_low < low).any() or (self.action_high > high).any():
            actions = clip(actions, low, high)
        return self._stepper(states, actions, pushes)

    def in_domain(self, states: Array) -> Array:
        return affine(-self.domain.normals, states, self.domain.offsets)

    def stays(self, step: BoundedStep) -> list[Array]:
        """The step ends in the domain, and its whole path is safe."""
        return [self.in_domain(step.following), step.margins]

    def within_gamma(self, errors: Array) -> Array:
        """(γ² − ‖e‖²)/2γ, which has the sign of γ − ‖e‖, and its size near zero."""
        gamma = self.certificate.gamma
        return np.asarray((gamma * gamma - squared_norm(errors)) * (0.5 / max(gamma, PAD)))


def squared_norm(vectors: Array) -> Any:
    return square(vectors).sum(axis=-1, keepdims=True)


def barrier_claims(loop: Loop, barrier: PolytopeBarrier) -> list[Claim]:
    level = loop.certificate.invariant_level

    def inside(latents: Array) -> Array:
        return affine(-barrier.normals, latents, 1.0 - level)

    def error(points: Array) -> Terms:
        states, actions, pushes = loop.split(points)
        latents, step = loop.encode(states), loop.step(states, actions, pushes)
        errors = loop.encode(step.following) - loop.predict(latents, actions)
        by_face = affine(-barrier.normals, errors, barrier.margins)
        # This claim covers every action, so the others can rely on the step's conditions.
        return [inside(latents)], [loop.within_gamma(errors), step.conditions, by_face]

    def domain(points: Array) -> Terms:
        states, actions, pushes = loop.split(points)
        step = loop.step(states, actions, pushes)
        # The filter's condition and the bound on the error, or the backup, give the second premise.
        return [inside(loop.encode(states)), inside(loop.encode(step.following))], loop.stays(step)

    def wanted(latents: Array) -> Array:
        return affine(-barrier.backup_gain, latents, loop.model.operating_action)

    def direct_backup(points: Array) -> Terms:
        # The action has dimensions of its own, along which the prover can split.
        states, actions, pushes = loop.split(points)
        latents, following = loop.encode(states), loop.step(states, actions, pushes).following
        gap = actions - wanted(latents)
        premises = [inside(latents), 8.0 * loop.rounding - gap, 8.0 * loop.rounding + gap]
        return premises, [inside(loop.encode(following))]

    def with_backup(points: Floats) -> Floats:
        states, _, pushes = loop.split(points)
        return np.concatenate([states, wanted(loop.encode(states)), pushes], axis=-1)

    def backup(points: Array) -> Terms:
        latents, rounding = np.split(points, [loop.model.latent_size], axis=-1)
        actions = wanted(latents) + rounding
        fits = [loop.action_high - actions, actions - loop.action_low]
        if barrier.direct_backup:
            return [inside(latents)], fits
        kept = affine(-barrier.normals, loop.predict(latents, actions), 1.0 - barrier.margins)
        return [inside(latents)], [kept, *fits]

    reach = np.concatenate([loop.latent_reach, loop.rounding])
    claims = [loop.starts(inside), loop.claim(ERROR, error), loop.claim(DOMAIN, domain)]
    if barrier.central_backup:
        return [*claims, _room_claim(loop, barrier, inside)]
    if not barrier.direct_backup:
        return [*claims, Claim(BACKUP, backup, -reach, reach, latent=True)]
    kept = replace(loop.claim(KEPT, direct_backup), complete=with_backup)
    return [*claims, Claim(FITS, backup, -reach, reach, latent=True), kept]


def _room_claim(loop: Loop, barrier: PolytopeBarrier, inside: Callable[[Array], Array]) -> Claim:
    """Each face, and each end of the box, asks for slope·(u − u₀) ≤ offset − row·z.

    One input meets them all if every upper bound is above every lower one. The sum of such a pair,
    weighted so that u drops out, is linear in z.
    """
    model, rest = loop.model, float(loop.model.operating_action[0])
    slopes = barrier.normals @ model.inputs[:, 0]
    # The middle of the actions then stays among them when it is rounded.
    offsets = 1.0 - barrier.margins - np.abs(slopes) * loop.rounding[0]
    offsets = np.append(offsets, [loop.action_high[0] - rest, rest - loop.action_low[0]])
    rows = np.vstack([barrier.normals @ model.dynamics, np.zeros((2, model.latent_size))])
    table, slopes = np.column_stack([-rows, offsets]), np.append(slopes, [1.0, -1.0])
    above, below = np.flatnonzero(slopes >= 0.0), np.flatnonzero(slopes < 0.0)

    def summed(upper: Array, lower: Array) -> Floats:
        shares = (slopes[upper] / (slopes[upper] - slopes[lower]))[..., None]
        return np.asarray((1.0 - shares) * table[upper] + shares * table[lower])

    def tightest(latents: Array) -> Terms:
        points = np.column_stack([latents, np.ones(len(latents))])
        with np.errstate(all="ignore"):
            ends = points @ table.T / np.abs(slopes)
        pairs = summed(*(side[ends[:, side].argmin(axis=1)] for side in (above, below)))
        return [inside(latents)], [(pairs * points).sum(axis=1, keepdims=True)]

    def all_with(some: Array, latents: Array) -> Terms:
        pairs = np.vstack(list(summed(some[:, None], below)))
        return [inside(latents)], [affine(pairs[:, :-1], latents, pairs[:, -1])]

    reach, count = loop.latent_reach, 1 + len(above) * len(below) // _MOST_GOALS
    pieces = tuple(partial(all_with, some) for some in np.array_split(above, count) if len(some))
    return Claim(EXISTS, tightest, -reach, reach, latent=True, pieces=pieces)


def lyapunov_claims(loop: Loop, lyapunov: QuadraticLyapunov) -> list[Claim]:
    """The true V̄⁺ is bounded directly, since one Lγ for the whole set would be vacuous.

    Under the filter V̄⁺ ≤ α₀, and under latent LQR V̄⁺ ≤ ρ̄·V̄ + (1 − ρ̄)·c with ρ̄ the "true_rate".
    """
    certificate, model = loop.certificate, loop.model
    true_rate = certificate.details["true_rate"]
    ceiling = min(lyapunov.ceiling, certificate.rate * (certificate.invariant_level + PAD))

    def inside(latents: Array) -> Array:
        return np.asarray(certificate.invariant_level - value(latents))

    def value(latents: Array) -> Any:
        return squared_norm(affine(lyapunov.factor, latents))

    def error(points: Array) -> Terms:
        states, actions, pushes = loop.split(points)
        latents, step = loop.encode(states), loop.step(states, actions, pushes)
        errors = loop.encode(step.following) - loop.predict(latents, actions)
        goals = [loop.within_gamma(errors), step.conditions]
        return [inside(latents), loop.in_domain(states)], goals

    def filtered(points: Array) -> Terms:
        states, actions, pushes = loop.split(points)
        latents, step = loop.encode(states), loop.step(states, actions, pushes)
        predicted = loop.predict(latents, actions)
        added = rise(predicted, loop.encode(step.following))
        below = ceiling - value(predicted)
        goal = (certificate.invariant_level - ceiling) + below - added
        return [inside(latents), loop.in_domain(states), below], [goal, *loop.stays(step)]

    def rise(latents: Array, following: Array) -> Any:
        """V(z⁺) − V(z), written in z⁺ − z so that the large squares cancel exactly."""
        now, change = affine(lyapunov.factor, latents), affine(lyapunov.factor, following - latents)
        return (change * (2.0 * now + change)).sum(axis=-1, keepdims=True)

    def regulated(points: Array) -> Terms:
        states, rounding, pushes = loop.split(points)
        latents = loop.encode(states)
        wanted = affine(-model.gain, latents, model.operating_action)
        step = loop.step(states, clip(wanted, loop.action_low, loop.action_high) + rounding, pushes)
        allowed = (1.0 - true_rate) * (certificate.attractive_level - value(latents))
        goal = allowed - rise(latents, loop.encode(step.following))
        return [inside(latents), loop.in_domain(states)], [goal, *loop.stays(step)]

    frame = loop.frame(lyapunov.factor @ model.encoder, certificate.invariant_level)
    return [
        loop.starts(inside),
        loop.claim(ERROR, error),
        replace(loop.claim(FILTERED, filtered), frame=frame),
        replace(loop.claim(REGULATED, regulated, rounding=True), frame=frame),
    ]


def has_claims(model: LinearModel, certificate: Certificate) -> bool:
    """Whether the certificate is an unconditional one about a system with known equations."""
    known = Dynamics[None](model.system).equations is not None
    wanted = PolytopeBarrier if certificate.kind == "barrier" else QuadraticLyapunov
    return known and isinstance(certificate.function, wanted) and not certificate.conditional


def broken_side_condition(loop: Loop) -> str | None:
    """What the step from the claims to the guarantee needs of the constants, if that fails."""
    certificate = loop.certificate
    if not 0.0 <= certificate.rate <= 1.0:
        return f"0 ≤ rate ≤ 1 fails for {certificate.rate:g}"
    if certificate.kind == "barrier" and certificate.invariant_level > 0.0:
        return "the filter keeps no level of h above 0"
    if certificate.kind == "lyapunov":
        try:
            direct_transfer(0.0, certificate.details.get("true_rate", np.nan))
        except InvalidInputError as error:
            return f"details['true_rate'] is no rate: {error}"
    if not loop.certificate.function.ceiling >= 0.0:
        return "the ceiling must be at least 0"
    if not np.isfinite([certificate.invariant_level, certificate.attractive_level]).all():
        return "the levels must be finite"
    function = certificate.function
    if isinstance(function, PolytopeBarrier):
        if function.direct_backup and certificate.invariant_level != 0.0:
            return "a direct backup needs the invariant level 0"
        if certificate.attractive_level > certificate.invariant_level:
            return "nothing draws h above its invariant level"
        slope = np.linalg.norm(function.normals, axis=1).max()
    else:
        assert isinstance(function, QuadraticLyapunov)
        radius = np.sqrt(max(certificate.invariant_level, 0.0))
        slope = 2.0 * radius * np.linalg.norm(function.factor, 2)
    if certificate.lipschitz < slope * (1.0 - 1e-12):
        return f"L is given as {certificate.lipschitz:.6g}, but the slope reaches {slope:.6g}"
    return None


def claims_of(loop: Loop) -> list[Claim]:
    function = loop.certificate.function
    if isinstance(function, PolytopeBarrier):
        return barrier_claims(loop, function)
    assert isinstance(function, QuadraticLyapunov)
    return lyapunov_claims(loop, function)
