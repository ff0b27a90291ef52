"""An unconditional barrier for a system whose equations are known.

Runs give a cautious set: it ends where the data ends, and its error bounds have headroom. Here
it is widened to the safe set's own limits with tight bounds, and gives way only where a
counterexample shows that it must.
"""

import dataclasses

import numpy as np
from scipy.optimize import linprog

from latent_envs.arrays import Floats
from latent_envs.certification.claims import DOMAIN, ERROR, ROOM, Loop
from latent_envs.certification.search import sample_set
from latent_envs.data import Trajectories
from latent_envs.errors import TrainingError
from latent_envs.learning.linear.barrier import Evidence, barrier_certificate, synthesise
from latent_envs.learning.linear.critic import Critic
from latent_envs.learning.linear.identify import refit_worst_case
from latent_envs.learning.linear.invariant import directions, gauge, log_volume
from latent_envs.models import Certificate, LinearModel
from latent_envs.models.linear import PolytopeBarrier
from latent_envs.models.polytope import Polytope
from latent_envs.systems import RegulatedSystem

# Just enough for a proof to end quickly.
_HEADROOM, _CLEARANCE = 0.03, 0.005
_MOST_ROUNDS = 40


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


def _domain(model: LinearModel, system: RegulatedSystem, barrier: PolytopeBarrier) -> Polytope:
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


def _transitions(loop: Loop, points: Floats) -> Trajectories:
    """The true steps from these points, and from their mirror images."""
    states, actions, pushes = loop.split(np.vstack([points, -points]))
    following = loop.step(states, actions, pushes)
    return Trajectories(states, actions, following, np.arange(len(states)))


def _hard_transitions(loop: Loop, rng: np.random.Generator) -> Trajectories:
    states = sample_set(loop, rng, 10_000)
    reach = np.concatenate([loop.action_reach, loop.push])
    inputs = reach * np.clip(rng.uniform(-2.0, 2.0, (len(states), len(reach))), -1.0, 1.0)
    return _transitions(loop, np.hstack([states, inputs]))


def _errors(model: LinearModel, steps: Trajectories) -> Floats:
    return model.error_rows(steps.states, steps.actions, steps.next_states)


def enlarge(
    model: LinearModel,
    system: RegulatedSystem,
    cautious: Certificate,
    limits: Floats,
    critic: Critic,
    rng: np.random.Generator,
) -> tuple[LinearModel, Certificate]:
    """Refit the dynamics for the worst case, and grow ``cautious`` beyond the data's ``limits``."""
    assert isinstance(cautious.function, PolytopeBarrier)
    barrier = cautious.function
    rays = directions(rng, 20_000, model.latent_size)
    size_before = log_volume(gauge(barrier.normals, rays), model.latent_size)
    fields = guarantee_fields(system)
    first = Loop(model, cautious.revised(domain=_domain(model, system, barrier), **fields))
    steps = _hard_transitions(first, rng)
    model = refit_worst_case(model, steps)
    starts = model.encode_rows(system.start_corners)
    evidence = Evidence(
        _errors(model, steps), starts[:0], starts, limits / 1.5, _HEADROOM, _CLEARANCE
    )
    for index in range(_MOST_ROUNDS):
        design = synthesise(model, evidence, rng, barrier.backup_gain)
        barrier = design.barrier
        certificate = barrier_certificate(
            barrier, evidence, _domain(model, system, barrier), **fields
        )
        growth = float(
            np.exp(log_volume(gauge(barrier.normals, rays), model.latent_size) - size_before)
        )
        critic.report(
            f"round {index + 1}: {len(barrier.normals)} faces, {growth:.2f} times the cautious volume"
        )
        loop = Loop(model, certificate)
        found = critic.objections(loop)
        if not found:
            details = {"volume_over_cautious": growth, "counterexamples": dict(critic.counts)}
            return model, certificate.revised(grade=critic.grade, details=details)
        if not {DOMAIN, ERROR} & set(found):
            raise TrainingError(f"no barrier was found for which {next(iter(found))}")
        evidence = dataclasses.replace(evidence, limits=design.limits)
        if DOMAIN in found:
            # Errors are judged later: those in the part that is about to go do not count.
            exits = model.encode_rows(_transitions(loop, found[DOMAIN]).next_states)
            evidence = dataclasses.replace(evidence, excluded=np.vstack([evidence.excluded, exits]))
        else:
            errors = _errors(model, _transitions(loop, found[ERROR]))
            evidence = dataclasses.replace(evidence, errors=np.vstack([evidence.errors, errors]))
    raise TrainingError(f"counterexamples still turn up after {_MOST_ROUNDS} rounds")
