"""A polytope barrier that leaves out given latent states and allows for given model errors."""

import dataclasses

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.errors import TrainingError
from latent_envs.families.linear.learning.invariant import (
    ErrorSet,
    Invariance,
    directions,
    gauge,
    log_volume,
)
from latent_envs.families.linear.model import LinearModel, PolytopeBarrier
from latent_envs.models import Certificate
from latent_envs.models.polytope import Polytope

_MOST_CUTS = 60


@dataclasses.dataclass(frozen=True, eq=False)
class Knowledge:
    """What is known in latent space. Each array has one point or one limit a row.

    The set must avoid ``excluded`` and keep ``limits @ z <= 1``; it should hold ``starts``.
    ``headroom`` is the share by which errors may exceed those seen, and ``clearance`` the share
    by which the set stays short of an excluded point.
    """

    errors: Floats
    excluded: Floats
    starts: Floats
    limits: Floats
    headroom: float
    clearance: float


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """A barrier, and the limits that it keeps: those of the knowledge, then the cuts."""

    barrier: PolytopeBarrier
    limits: Floats


def synthesise(
    model: LinearModel, knowledge: Knowledge, rng: np.random.Generator, guess: Floats | None = None
) -> Design:
    """Alternate between the best backup gain and the cheapest cuts. ``guess`` is an old gain."""
    probes = directions(rng, 300 * model.latent_size, model.latent_size)
    errors = ErrorSet.around(knowledge.errors, knowledge.headroom, rng)
    # Only the outer starts can bind.
    starts = knowledge.starts
    if len(starts):
        starts = starts[np.unique((starts @ probes.T).argmax(axis=0))]
    excluded = knowledge.excluded * (1.0 - knowledge.clearance)
    problem = Invariance(model, knowledge.limits, errors)
    gain, is_tuned = problem.best_gain(probes, starts, guess), True
    for _ in range(_MOST_CUTS):
        faces = problem.sketch(gain)
        inside = excluded if faces is None else excluded[gauge(faces, excluded) < 1.0 - 1e-9]
        if faces is not None and len(inside):
            target = inside[gauge(faces, inside).argmin()]
            cut = _best_cut(model, faces, inside, target, probes, rng)
            problem, is_tuned = Invariance(model, np.vstack([problem.limits, cut]), errors), False
        elif not is_tuned:
            gain, is_tuned = problem.best_gain(probes, starts, gain), True
        else:
            return Design(_completed(problem, gain, knowledge), problem.limits)
    raise TrainingError("no convex latent set separates the safe states from the unsafe ones")


def _completed(problem: Invariance, gain: Floats, knowledge: Knowledge) -> PolytopeBarrier:
    """The error set holds the outermost errors in some directions only: add those it lacks."""
    while True:
        barrier = problem.barrier(gain)
        worst = np.array([(knowledge.errors @ normal).argmax() for normal in barrier.normals])
        needed = (1.0 + knowledge.headroom) * knowledge.errors[worst]
        missed = (needed * barrier.normals).sum(axis=1) > barrier.margins
        if not missed.any():
            return barrier
        points = np.vstack([problem.errors.points, np.unique(needed[missed], axis=0)])
        problem = dataclasses.replace(problem, errors=ErrorSet(points, problem.errors.radius))


def _best_cut(
    model: LinearModel,
    faces: Floats,
    points: Floats,
    target: Floats,
    probes: Floats,
    rng: np.random.Generator,
) -> Floats:
    """The limit that removes ``target``, and loses least volume for each point removed."""
    size, gauges = model.latent_size, gauge(faces, probes)
    if np.linalg.norm(target) < 1e-9:
        raise TrainingError("an unsafe state encodes to the operating point")
    others = np.vstack([target, points[:: 1 + len(points) // 400]])
    volume = log_volume(gauges, size)
    # Safe sets are often bounds on single observations, which the decoder's rows describe.
    nearest = faces[(faces @ target).argmax()]
    normals = np.vstack([nearest, target, model.decoder, -model.decoder, probes[:100]])
    for spread in (0.3, 0.1, 0.03, 0.0):
        normals = normals[normals @ target > 1e-9 * np.linalg.norm(target)]
        reach = others @ normals.T
        # Each direction cuts at the target, or a little deeper if that takes more points too.
        cuts = np.vstack([normals / (share * reach[0, :, None]) for share in (1.0, 0.98, 0.93)])
        lost = volume - log_volume(np.maximum(gauges, cuts @ probes.T), size)
        removed = (others @ cuts.T >= 1.0 - 1e-12).sum(axis=0)
        # Halving the set removes many points too, so no cut may go much deeper than the target.
        shallow = (cuts @ probes.T / gauges).max(axis=1) <= 1.25 / (nearest @ target)
        best: Floats = cuts[np.where(shallow, (lost + 0.01) / removed, np.inf).argmin()]
        shakes = spread * np.linalg.norm(best) * directions(rng, 40, size)
        normals = np.vstack([best, best + shakes])
    return best


def barrier_certificate(
    barrier: PolytopeBarrier, knowledge: Knowledge, domain: Polytope, **fields: object
) -> Certificate:
    """The certificate of a synthesised barrier, which nothing has checked yet."""
    largest = float(np.linalg.norm(knowledge.errors, axis=1).max())
    certificate = Certificate(
        kind="barrier",
        function=barrier,
        gamma=(1.0 + knowledge.headroom) * largest + 1e-7,
        lipschitz=float(np.linalg.norm(barrier.normals, axis=1).max()),
        # With α at least the largest margin, the condition can be met everywhere in the set.
        rate=min(1.0, max(0.5, 1.05 * float(barrier.margins.max()))),
        attractive_level=0.0,
        invariant_level=0.0,
        domain=domain,
    )
    return certificate.revised(**fields)
