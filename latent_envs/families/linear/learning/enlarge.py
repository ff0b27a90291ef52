"""An unconditional barrier for a system whose equations are known.

The first set gives way wherever a counterexample shows that it must. Each widening then moves its
faces out to the counterexamples known so far, and new ones push back where that went too far.
"""

import dataclasses

import numpy as np
from scipy.optimize import linprog

from latent_envs.arrays import Floats
from latent_envs.data import Trajectories
from latent_envs.errors import TrainingError
from latent_envs.families.linear.claims import DOMAIN, ERROR, Loop
from latent_envs.families.linear.learning.barrier import Knowledge, barrier_certificate, synthesise
from latent_envs.families.linear.learning.counterexamples import CounterexampleSearch
from latent_envs.families.linear.learning.identify import refit_worst_case
from latent_envs.families.linear.learning.invariant import directions, gauge, log_volume
from latent_envs.families.linear.learning.widen import widen
from latent_envs.families.linear.model import LinearModel, PolytopeBarrier
from latent_envs.families.linear.search import sample_set
from latent_envs.models import Certificate
from latent_envs.models.polytope import Polytope
from latent_envs.systems.base import ROOM, RegulatedSystem

# Just enough for a proof to end quickly.
_HEADROOM, _CLEARANCE = 0.03, 0.005
_MOST_ROUNDS, _WIDENINGS = 40, 4


def guarantee_fields(system: RegulatedSystem) -> dict[str, object]:
    """What every unconditional certificate says of its system."""
    return {
        "conditional": False,
        "disturbance_bound": system.disturbance_bound,
        "assumptions": (
            f"the true step is that of {system.env_id} with the recorded constants",
            f"a disturbance of at most {system.disturbance_bound:g} is held over each step",
            "the filter sees the true state, and its action is applied unchanged",
        ),
    }


def domain_around(
    model: LinearModel, system: RegulatedSystem, barrier: PolytopeBarrier
) -> Polytope:
    """The safe box less some room. Its free coordinates end well beyond the set."""
    limits = system.safe_limits - 4.0 * ROOM
    bounds = [(None, None) if np.isinf(limit) else (-limit, limit) for limit in limits]
    faces = barrier.normals @ model.encoder
    for axis in np.flatnonzero(np.isinf(limits)):
        aims = [sign * np.eye(len(limits))[axis] for sign in (-1.0, 1.0)]
        results = [linprog(aim, faces, np.ones(len(faces)), bounds=bounds) for aim in aims]
        if not all(result.success for result in results):
            raise TrainingError(f"nothing bounds {system.state_names[axis]} in the invariant set")
        limits[axis] = -1.2 * min(result.fun for result in results)
    return Polytope.box(-limits, limits)


def transitions_from(loop: Loop, points: Floats) -> Trajectories:
    """The true steps from these points, and from their mirror images."""
    states, actions, pushes = loop.split(np.vstack([points, -points]))
    following = loop.step(states, actions, pushes).following
    return Trajectories(states, actions, following, np.arange(len(states)))


def hard_transitions(loop: Loop, rng: np.random.Generator) -> Trajectories:
    """True steps that favour the edges of the set, and of the actions and disturbances."""
    states = sample_set(loop, rng, 10_000)
    reach = np.concatenate([loop.action_reach, loop.push])
    inputs = reach * np.clip(rng.uniform(-2.0, 2.0, (len(states), len(reach))), -1.0, 1.0)
    return transitions_from(loop, np.hstack([states, inputs]))


def _errors(model: LinearModel, steps: Trajectories) -> Floats:
    return model.error_rows(steps.states, steps.actions, steps.next_states)


class _Growth:
    """Proposes barriers, and keeps every counterexample to them."""

    def __init__(
        self,
        model: LinearModel,
        system: RegulatedSystem,
        knowledge: Knowledge,
        gain: Floats,
        search: CounterexampleSearch,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._system, self._knowledge = model, system, knowledge
        self._search, self._rng = search, rng
        self._cuts, self._gain = knowledge.limits[:0], gain
        self._rays = directions(rng, 50_000, model.latent_size)

    def volume(self, certificate: Certificate) -> float:
        assert isinstance(certificate.function, PolytopeBarrier)
        gauges = gauge(certificate.function.normals, self._rays)
        return float(np.exp(log_volume(gauges, self._model.latent_size)))

    def widen(self) -> None:
        if len(self._cuts):
            self._cuts, self._gain = widen(
                self._model, self._knowledge, self._cuts, self._gain, self._rng
            )

    def settle(self) -> Certificate:
        """Give way to counterexamples until the search has none."""
        model, system = self._model, self._system
        for index in range(_MOST_ROUNDS):
            knowledge = self._knowledge
            known = dataclasses.replace(knowledge, limits=np.vstack([knowledge.limits, self._cuts]))
            design = synthesise(model, known, self._rng, self._gain)
            barrier = design.barrier
            self._cuts, self._gain = design.limits[len(knowledge.limits) :], barrier.backup_gain
            domain = domain_around(model, system, barrier)
            loop = Loop(
                model, barrier_certificate(barrier, knowledge, domain, **guarantee_fields(system))
            )
            found, certificate = self._search.examine(loop)
            if not found:
                return certificate
            if DOMAIN in found:
                # Errors are judged later: those in the part that is about to go do not count.
                exits = model.encode_rows(transitions_from(loop, found[DOMAIN]).next_states)
                # Give way a little more each round, or a curved edge would never be settled.
                exits *= 1.0 - 0.001 * index
                self._knowledge = dataclasses.replace(
                    knowledge, excluded=np.vstack([knowledge.excluded, exits])
                )
            elif ERROR in found:
                errors = _errors(model, transitions_from(loop, found[ERROR]))
                self._knowledge = dataclasses.replace(
                    knowledge, errors=np.vstack([knowledge.errors, errors])
                )
            else:
                raise TrainingError(f"no barrier was found for which {next(iter(found))}")
        raise TrainingError(f"counterexamples still turn up after {_MOST_ROUNDS} rounds")


def enlarge(
    model: LinearModel,
    system: RegulatedSystem,
    sampled: Certificate,
    limits: Floats,
    search: CounterexampleSearch,
    rng: np.random.Generator,
) -> tuple[LinearModel, Certificate]:
    """Refit the dynamics on the ``sampled`` set, and grow a set past the data's ``limits``."""
    assert isinstance(sampled.function, PolytopeBarrier)
    domain = domain_around(model, system, sampled.function)
    steps = hard_transitions(
        Loop(model, sampled.revised(domain=domain, **guarantee_fields(system))), rng
    )
    model = refit_worst_case(model, steps)
    starts = model.encode_rows(system.start_corners)
    knowledge = Knowledge(
        _errors(model, steps), starts[:0], starts, limits / 1.5, _HEADROOM, _CLEARANCE
    )
    growth = _Growth(model, system, knowledge, sampled.function.backup_gain, search, rng)
    best = growth.settle()
    first = growth.volume(best)
    for index in range(_WIDENINGS):
        growth.widen()
        wider = growth.settle()
        search.report(
            f"widening {index + 1}: {growth.volume(wider) / first:.2f} times the first volume"
        )
        best = max(best, wider, key=growth.volume)
    details = {
        "volume_over_first": growth.volume(best) / first,
        "counterexamples": dict(search.counts),
    }
    return model, best.annotated(details=details)
