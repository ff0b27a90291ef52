"""Proving a hand-written barrier certificate against the equations of a true system."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from latent_envs.arrays import ROUNDING, Array, Bools, Floats
from latent_envs.errors import InvalidInputError
from latent_envs.families.functions.claims import EXISTS, Claim, Claims
from latent_envs.families.functions.kernels import locate
from latent_envs.families.functions.region import Box, box_around, one_step_wider, sample_set
from latent_envs.families.functions.rule import BACKUPS, bounded_slack, pack_tables
from latent_envs.families.functions.traced import TracedModel, TracedScalars, UserCertificate
from latent_envs.models import Certificate, Evidence
from latent_envs.models.family import evidence_on
from latent_envs.models.polytope import Polytope
from latent_envs.models.rule import PASSED
from latent_envs.progress import progress_bar
from latent_envs.prover import enclose, prove
from latent_envs.systems.base import RegulatedSystem
from latent_envs.systems.dynamics import Dynamics
from latent_envs.systems.integrator import RUNAWAY
from latent_envs.systems.traced import TracedSystem

_LARGEST_STATE = 1e5
_MOST_BACKUPS, _MOST_ROUNDS, _ASPECT = 32, 5, 4.0
_ADVICE = "leave some room in gamma, lipschitz and the barriers, or give the system more substeps"


class _Failure(NamedTuple):
    outcome: str
    reason: str
    counterexample: Floats | None = None
    boxes_left: Floats | None = None


def _system_of(model: TracedModel, certificate: Certificate) -> RegulatedSystem:
    """The true system, with every coordinate that the model reads among those that it watches."""
    system = Dynamics[None](model.system).require_equations("a proof")
    low, high = system.action_bounds
    if (model.action_low < low).any() or (model.action_high > high).any():
        raise InvalidInputError(f"the model's actions go beyond the system's, {low} to {high}")
    if not isinstance(system, TracedSystem):
        return system
    size = len(model.encoder.outputs)
    read = set().union(*model.encoder.reads)
    read |= {index - size for index in set().union(*model.dynamics.reads)}
    if certificate.domain is not None:
        read |= set(np.flatnonzero(certificate.domain.normals.any(axis=0)).tolist())
    # Beyond RUNAWAY an episode ends anyway, so this limit changes nothing but what is watched.
    ends = [min(x, RUNAWAY) if i in read else x for i, x in enumerate(system.safe_high)]
    return replace(system, safe_high=tuple(ends))


def _objection(model: TracedModel, certificate: Certificate) -> str | None:
    if not 0.0 < certificate.rate * (model.dt or 1.0) <= 1.0:
        return f"0 < α ≤ 1 for one step fails for {certificate.rate:g}"
    if certificate.invariant_level != 0.0 or certificate.attractive_level > 0.0:
        return "the filter keeps the level 0 of h, and no other"
    return None if certificate.lipschitz > 0.0 else "L must be above 0"


def _trial_actions(model: TracedModel) -> Floats:
    """A grid on the action box, as its actions are sent."""
    count = model.action_size
    levels = np.linspace(0.0, 1.0, {1: 33, 2: 9, 3: 5}.get(count, 3))
    if count <= 5:
        shares = np.array(list(itertools.product(levels, repeat=count)))
    else:
        shares = np.random.default_rng(0).choice(levels, (256, count))
    low, high = model.action_box
    return np.asarray((low + shares * (high - low)).clip(low, high).astype(model.action_low.dtype))


class _Prover:
    """Settles claims one after another, within one budget."""

    def __init__(self, claims: Claims, seconds: float, memory: float) -> None:
        self._claims, self._seconds, self._memory = claims, seconds, memory
        self.figures: dict[str, Any] = {"boxes": {}, "seconds": 0.0}
        self.backups: Floats = np.empty(0)

    def settle(self, claim: Claim, share: float = 1.0, **options: Any) -> _Failure | None:
        def whole(point: Array) -> tuple[Any, Any]:
            premises, goals, conditions = claim.terms(point)
            return premises, [*goals, *conditions]

        left = share * max(self._seconds - self.figures["seconds"], 0.0)
        with progress_bar(f"Proving that {claim.name}", 1.0) as advance:
            options["guards"] = self._claims.guards
            proof = prove(whole, claim.low, claim.high, left, self._memory, advance, **options)
        self.figures["seconds"] += proof.seconds
        self.figures["boxes"][claim.name] = self.figures["boxes"].get(claim.name, 0) + proof.boxes
        if proof.status == "proved":
            return None
        if proof.status == "unknown":
            reason = f"{len(proof.boxes_left)} boxes were left of the claim that {claim.name}"
            return _Failure("unknown", f"{reason}: {_ADVICE}", None, proof.boxes_left)
        # A condition of the bounds, or the room for rounding, may be all that has failed.
        points = proof.counterexamples
        worst = enclose(lambda point: claim.terms(point)[1], points, points)[1].min(axis=1)
        if worst.min() < -ROUNDING:
            return _Failure("refuted", f"it is false that {claim.name}", points[worst.argmin()])
        return _Failure("unknown", f"it could not be shown that {claim.name}: {_ADVICE}", points[0])

    def find_backups(self, model: TracedModel, tables: Floats, states: Floats) -> _Failure | None:
        """Choose a few actions that serve these states, and prove that they serve all."""
        trials, failure = _trial_actions(model).astype(np.float64), None
        slacks = np.empty((0, len(trials)))
        for index in range(_MOST_ROUNDS):
            found = [bounded_slack(tables, x)(trials).min(axis=1) for x in states[len(slacks) :]]
            slacks = np.vstack([slacks, np.nan_to_num(found, nan=-np.inf)])
            best = slacks.max(axis=1, keepdims=True)
            if best.min() < 0.0:
                state = states[best.argmin()]
                if self.settle(self._claims.none_at(state), 0.25) is None:
                    return _Failure("refuted", f"it is false that {EXISTS}", state)
                return _Failure("unknown", f"it could not be shown that {EXISTS}", state)
            self.backups = trials[_few_that_cover(slacks >= (0.5 + 0.1 * index) * best)]
            failure = self.settle(self._claims.one_of(self.backups), 0.5, aspect=_ASPECT)
            if failure is None:
                return None
            if failure.counterexample is not None:
                states = np.vstack([states, failure.counterexample])
            else:
                assert failure.boxes_left is not None
                centres = failure.boxes_left[-200:].mean(axis=1)
                inside = [self._is_inside(tables, x) for x in centres]
                states = np.vstack([states, states[:1], centres[inside]])
        assert failure is not None
        return failure._replace(outcome="unknown", reason=f"it could not be shown that {EXISTS}")

    @staticmethod
    def _is_inside(tables: Floats, state: Floats) -> bool:
        return locate(tables.copy(), state.copy())[0] == PASSED


def _few_that_cover(serves: Bools) -> list[int]:
    """Columns that between them have a true entry in each row."""
    chosen: list[int] = []
    while len(serves) and len(chosen) < _MOST_BACKUPS:
        chosen.append(int(serves.sum(axis=0).argmax()))
        serves = serves[~serves[:, chosen[-1]]]
    return chosen


def _domain_of(box: Box, watched: list[int]) -> Polytope:
    whole = Polytope.box(*box)
    rows = whole.normals[:, watched].any(axis=1)
    return Polytope(whole.normals[rows], whole.offsets[rows])


def prove_barriers(
    model: TracedModel, certificate: Certificate, *, seconds: float, memory: float
) -> Evidence:
    """The domain is the certificate's, or else one around its set."""
    function = certificate.function
    is_own = isinstance(certificate, UserCertificate) and isinstance(function, TracedScalars)
    if certificate.kind != "barrier" or not is_own:
        raise InvalidInputError(
            "of a hand-written model only the barriers can be proved, as V ≤ ρV leaves no room at "
            'rest: give kind="barrier", or use the method "sampled"'
        )
    assert isinstance(function, TracedScalars)
    system, tables = _system_of(model, certificate), pack_tables(model, function, certificate)
    found = evidence_on(model, certificate, "proved")
    if objection := _objection(model, certificate):
        return found("refuted", objection)

    def contains(states: Floats) -> Bools:
        return np.asarray(function(model.encode_rows(states)) >= 0.0)

    domain = certificate.domain
    if domain is None and (box := box_around(contains, system, model.action_box)) is not None:
        domain = _domain_of(box, system.watched)
    if domain is None:
        return found("vacuous", "no state was found at which every barrier is at least 0")
    is_watched = np.isin(np.arange(model.state_size), system.watched)
    low, high = np.where(is_watched, domain.bounds(), system.operating_point[0])
    if not (np.abs([low, high]).max() <= _LARGEST_STATE and (low <= high).all()):
        return found("unknown", f"the domain must be a box within ±{_LARGEST_STATE:g}")
    if not len(states := sample_set(contains, system, (low, high))):
        return found("vacuous", "no state of the domain was found at which h is at least 0")

    claims = Claims(model, certificate, system, low, high)
    prover = _Prover(claims, seconds, memory)
    needed = [*claims.safety(between=False), claims.error(states[::8]), *claims.slope()]
    failure = next(filter(None, map(prover.settle, needed + claims.safety(between=True))), None)
    failure = failure or prover.find_backups(model, tables, states[::4])
    leaves = None if failure else prover.settle(claims.stays(domain.normals, domain.offsets))
    if certificate.domain is not None and not certificate.conditional:
        failure = failure or leaves
    if leaves is not None and failure is None:
        # The filter covers the step that leaves the domain too, so that one must still be safe.
        wider = one_step_wider((low, high), system, states, model.action_box)
        outer = _domain_of(wider, system.watched)
        needed = Claims(model, certificate, system, *wider).safety(between=False)
        needed.append(claims.stays(outer.normals, outer.offsets))
        failure = next(filter(None, map(prover.settle, needed)), None)
    if failure is not None:
        return found(**failure._asdict(), figures=prover.figures)
    proved = certificate.revised(
        domain=domain,
        conditional=leaves is not None,
        disturbance_bound=system.disturbance_bound,
        details={BACKUPS: tuple(map(tuple, prover.backups.tolist()))},
        assumptions=(
            "the true system obeys the recorded equations, and episodes start in the set",
            f"a disturbance of at most {system.disturbance_bound:g} is held over each step",
            "the filter sees the true state, and its action is applied unchanged",
            "the functions lose no more to rounding anywhere than twice what was seen in samples",
            *[f"the state stays between {low.round(3)} and {high.round(3)}"] * (leaves is not None),
        ),
    )
    return found("proved", certificate=proved, figures=prover.figures)
