"""Nearly the largest latent polytope that any controller keeps invariant, for one input.

A linear backup cannot lean as far as it may and then hold that lean, so its set is small. Here each
round keeps the states from which some action leads into the last round's set, whatever the error.
"""

import numpy as np
from scipy.linalg import qr
from scipy.spatial import ConvexHull, QhullError

from latent_envs.arrays import Floats
from latent_envs.control.lqr import discrete_lqr
from latent_envs.data import Trajectories
from latent_envs.errors import InvalidInputError, TrainingError
from latent_envs.families.linear.claims import DOMAIN, ERROR, STARTS, Loop
from latent_envs.families.linear.learning.counterexamples import CounterexampleSearch
from latent_envs.families.linear.learning.enlarge import (
    domain_around,
    guarantee_fields,
    hard_transitions,
    transitions_from,
)
from latent_envs.families.linear.learning.identify import refit_worst_case
from latent_envs.families.linear.learning.invariant import directions, gauge
from latent_envs.families.linear.model import SLOWEST_DECAY, LinearModel, PolytopeBarrier
from latent_envs.models import Certificate
from latent_envs.systems.base import RegulatedSystem
from latent_envs.tasks.problem import Problem

# The share of the set that each step gives up, so that faces which add less can be left out.
_SLACK = 1.5e-3
_HEADROOM = 0.03
_MOST_LATENTS, _MOST_STEPS, _MOST_ROUNDS, _REFITS = 3, 500, 12, 2
# Where there is no limit, the set may reach this many times as far as LQR swings.
_FREE_REACH = 4.0


def _coordinates(system: RegulatedSystem) -> tuple[Floats, Floats]:
    """An encoder, and rows r for which abs(r·x) ≤ 1 keeps the state safe.

    With a dropped mode μ, x⁺ is about μ·x + (1 − μ)·q, where q = (A − μ)·x/(1 − μ) does not depend
    on that mode. So a limit on q holds x too.
    """
    drift, size = system.linearise()[0], system.state_size
    modes = np.linalg.eigvals(drift)
    decays = np.sort(modes.real[(modes.imag == 0.0) & (modes.real > 0.0)])
    dropped = decays[decays < SLOWEST_DECAY][: max(size - _MOST_LATENTS, 0)]
    if system.action_size != 1 or not 2 <= size - len(dropped) <= _MOST_LATENTS:
        raise InvalidInputError(
            "the widest architecture needs one input, and two or three modes besides those that "
            "decay without swinging"
        )
    ahead = np.eye(size)
    for mode in dropped:
        ahead = ahead @ (drift - mode * np.eye(size)) / (1.0 - mode)
    limited = np.isfinite(system.safe_limits)
    limits = ahead[limited] / system.safe_limits[limited, None]
    rows = (
        ahead / np.linalg.norm(ahead, axis=1, keepdims=True).clip(1e-9) * (1.0 + limited)[:, None]
    )
    return rows[np.sort(qr(rows.T, pivoting=True)[2][: size - len(dropped)])], limits


def _linearised(problem: Problem, system: RegulatedSystem) -> tuple[LinearModel, Floats]:
    """The model at the origin, with z of about the size 1 at the limits, and the limits on z."""
    (encoder, limits), (drift, inputs) = _coordinates(system), system.linearise()
    decoder, effort = np.linalg.pinv(encoder), np.eye(1) / system.action_limit**2
    drift, inputs, limits = encoder @ drift @ decoder, encoder @ inputs, limits @ decoder
    gain = discrete_lqr(drift, inputs, limits.T @ limits + 1e-9 * np.eye(len(drift)), effort)[0]
    swings, scale = np.linalg.pinv(limits), np.full(len(drift), 1e-9)
    for _ in range(_MOST_STEPS):
        scale = np.maximum(scale, np.abs(swings).max(axis=1))
        swings = (drift - inputs @ gain) @ swings
    model = LinearModel(
        **problem.model_fields(),
        operating_state=np.zeros(system.state_size),
        operating_action=np.zeros(1),
        gain=gain * scale,
        encoder=encoder / scale[:, None],
        decoder=decoder * scale,
        dynamics=drift * scale / scale[:, None],
        inputs=inputs / scale[:, None],
    )
    limits = np.vstack([limits * scale, np.eye(len(scale)) / _FREE_REACH])
    return model, np.vstack([limits, -limits])


def _polar(points: Floats) -> Floats:
    """The normals of the hull of these points; or, from a polytope's normals, its vertices."""
    planes = ConvexHull(points).equations
    return np.asarray(planes[:, :-1] / -planes[:, -1:])


def _sources(model: LinearModel, normals: Floats, room: Floats) -> Floats:
    """The normals of the states from which some action leads to ``normals @ z <= room``."""
    targets, push = _polar(normals / room[:, None]), model.inputs[:, 0] * model.action_high[0]
    return np.asarray(_polar(np.vstack([targets + push, targets - push])) @ model.dynamics)


def _thinned(normals: Floats, vertices: Floats) -> Floats:
    """Without the faces that cut off least. ``vertices`` give the set's shape, roughly."""
    axes = np.linalg.cholesky(vertices.T @ vertices)
    axes *= np.linalg.norm(np.linalg.solve(axes, vertices.T), axis=0).max()
    # With the set in the unit ball, Qhull leaves out the normals this near to the others' hull.
    kept = ConvexHull(normals @ axes, qhull_options=f"W{0.7 * _SLACK}").vertices
    return np.asarray(normals[kept])


def largest_set(model: LinearModel, limits: Floats, errors: Floats) -> Floats:
    """The normals of a set within ``limits @ z <= 1``, which some action keeps under the errors."""
    normals = limits
    for step in range(_MOST_STEPS):
        room, vertices = 1.0 - gauge(errors, normals), _polar(normals)
        if room.min() < 0.1:
            raise TrainingError("the set shrinks to nothing under the disturbance and nonlinearity")
        if step % 4 == 3 and gauge(_sources(model, normals, room - 1e-5), vertices).max() <= 1.0:
            return normals
        normals = _thinned(np.vstack([_sources(model, normals, room - _SLACK), limits]), vertices)
    raise TrainingError(f"the set still shrinks after {_MOST_STEPS} steps")


def _loop(model: LinearModel, system: RegulatedSystem, normals: Floats, errors: Floats) -> Loop:
    margins = gauge(errors, normals) + 1e-6
    barrier = PolytopeBarrier(normals, margins, model.gain, central_backup=True)
    certificate = Certificate(
        kind="barrier",
        function=barrier,
        gamma=float(np.linalg.norm(errors, axis=1).max()) + 1e-6,
        lipschitz=float(np.linalg.norm(normals, axis=1).max()),
        # With α at least the largest margin, the condition can be met everywhere in the set.
        rate=min(1.0, max(0.5, 1.05 * float(margins.max()))),
        attractive_level=0.0,
        invariant_level=0.0,
        domain=domain_around(model, system, barrier),
    )
    return Loop(model, certificate.revised(**guarantee_fields(system)))


def _outermost(model: LinearModel, steps: Trajectories, aims: Floats) -> Floats:
    errors = model.error_rows(steps.states, steps.actions, steps.next_states)
    rows = np.unique([(errors @ aim).argmax() for aim in aims])
    return np.asarray((1.0 + _HEADROOM) * errors[rows])


def train_widest(problem: Problem) -> LinearModel:
    """Fit the model on its own set, and give way to counterexamples until every claim holds."""
    system = problem.dynamics.require_equations("the widest architecture")
    if not system.is_centred or problem.options:
        raise InvalidInputError(
            "the widest architecture needs a RegulatedSystem that rests at the origin, in the "
            "middle of its limits, and takes no paper_options"
        )
    model, limits = _linearised(problem, system)
    if problem.latent_size not in (None, model.latent_size):
        raise InvalidInputError(f"the widest architecture needs latent_dim = {model.latent_size}")
    rng = np.random.default_rng([problem.seed, 0x31DE])
    search = CounterexampleSearch(rng, problem.report, proves=problem.prove is not False)
    aims = directions(rng, 2000, model.latent_size)
    errors, limits = np.zeros((1, model.latent_size)), limits / 0.995
    for index in range(_MOST_ROUNDS):
        try:
            normals = largest_set(model, limits, errors)
        except QhullError as error:
            raise TrainingError("the set is too thin for its faces to be found") from error
        loop = _loop(model, system, normals, errors)
        if index < _REFITS:
            model = refit_worst_case(model, steps := hard_transitions(loop, rng))
            errors = _outermost(model, steps, aims)
            continue
        problem.report(f"checking a set with {len(normals)} faces")
        found, certificate = search.examine(loop)
        if not found:
            return model.with_certificates(certificate)
        if STARTS in found or not found.keys() & {ERROR, DOMAIN}:
            raise TrainingError(f"no barrier was found for which {next(iter(found))}")
        if ERROR in found:
            steps = transitions_from(loop, found[ERROR])
            errors = np.vstack([errors, _outermost(model, steps, aims)])
        if DOMAIN in found:
            limits = limits / (1.0 - 0.002 * index)
    raise TrainingError(f"counterexamples still turn up after {_MOST_ROUNDS} rounds")
