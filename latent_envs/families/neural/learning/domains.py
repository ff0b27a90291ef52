"""D_z and D_x: what the latent and the true closed loop reach from their boxes."""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np
from scipy.spatial import ConvexHull

from latent_envs.arrays import Floats
from latent_envs.errors import TrainingError
from latent_envs.families.neural.model import NeuralModel
from latent_envs.families.neural.sets import draw
from latent_envs.models import LearnedModel
from latent_envs.models.polytope import Polytope
from latent_envs.systems import RegulatedSystem

LATENT_STEPS = 300
# The half-width of the ball around each state of the runs.
BALL = 0.02
_GRID_POINTS = 400
# A latent state this many times as far out as D_z reaches is not coming back.
_LOST = 10.0


def latent_region(model: LearnedModel, latent_box: float) -> Polytope:
    """D_z: the convex hull of latent LQR runs from a grid over the box."""
    size = model.latent_size
    ticks = np.linspace(-latent_box, latent_box, max(2, round(_GRID_POINTS ** (1.0 / size))))
    path = [np.array(list(product(ticks, repeat=size)))]
    for _ in range(LATENT_STEPS):
        path.append(model.step_rows(path[-1], model.control_rows(path[-1])))
        if not np.abs(path[-1]).max() < _LOST**2 * latent_box:
            break
    lost = ~(np.abs(path[-1]).max(axis=1) < latent_box)
    if lost.any():
        raise TrainingError(
            f"latent LQR does not bring the latent state {path[0][lost][0]} back within the action "
            f"limits, so the latent box {latent_box:g} is infeasible: try a smaller one"
        )
    points = np.concatenate(path)
    points = np.concatenate([path[0], points[np.abs(points).max(axis=1) > latent_box]])
    box = Polytope.box(points.min(axis=0), points.max(axis=0))
    if size == 1:
        return box
    normals = np.unique(ConvexHull(points).equations[:, :-1].round(9), axis=0)
    normals = np.vstack([box.normals, normals[np.count_nonzero(normals, axis=1) > 1]])
    return Polytope(normals, np.array([(points @ normal).max() for normal in normals]))


def true_runs(
    system: RegulatedSystem, model: LearnedModel, states: Floats, steps: int
) -> Iterator[tuple[Floats, Floats]]:
    """The states and latent states of the true system under latent LQR, the first included."""
    for _ in range(steps + 1):
        latents = model.encode_rows(states)
        yield states, latents
        states = system.step(states, model.control_rows(latents))


def domain_starts(
    system: RegulatedSystem,
    model: LearnedModel,
    region: Polytope,
    state_box: float,
    rng: np.random.Generator,
    count: int,
) -> Floats:
    """States of the box that encode into D_z, and the corners of the system's own start box.

    Clipping a wider box puts many on the faces, from where runs go farthest.
    """

    def clipped(states: Floats) -> Floats:
        return np.clip(states, -state_box, state_box)

    reach = np.full(system.state_size, 2.0 * state_box)
    starts = draw(
        rng, -reach, reach, lambda rows: region.contains(model.encode_rows(clipped(rows))), count
    )
    return np.vstack([clipped(starts), system.start_corners])


def visited(
    system: RegulatedSystem, model: LearnedModel, region: Polytope, starts: Floats, steps: int
) -> Floats:
    """The runs from ``starts``, ``(instants, runs, n)``: every early step, and fewer later ones."""
    limit, kept = _LOST * np.abs(region.bounds()).max(), []
    for step, (states, latents) in enumerate(true_runs(system, model, starts, steps)):
        lost = ~(np.abs(latents).max(axis=1) < limit)
        if lost.any():
            raise TrainingError(
                f"latent LQR does not balance the true system: the run from {starts[lost][0]} "
                f"reaches {states[lost][0]} after {step} steps. Try more steps, or smaller boxes"
            )
        if step % min(1 + step // 50, 8) == 0 or step == steps:
            kept.append(states)
    return np.stack(kept)


def state_domain(system: RegulatedSystem, model: NeuralModel, runs: Floats) -> Polytope:
    """A polytope around the runs, each state widened by a ball.

    Its faces are normal to the axes, to their diagonals, and to the linear part of the model error.
    """
    points = runs.reshape(-1, system.state_size)
    axes = np.eye(system.state_size)
    scaled = axes / (np.abs(points).max(axis=0) + BALL)
    diagonals = [a + sign * b for a, b in combinations(scaled, 2) for sign in (-1.0, 1.0)]
    slope = model.encoder.jacobian(np.zeros((1, system.state_size)))[0]
    dynamics = model.matrices(np.zeros((1, model.latent_size)))[0][0]
    error = np.linalg.svd(slope @ system.linearise()[0] - dynamics @ slope)[2][:1]
    normals = np.vstack([axes, *diagonals, error])
    normals = np.vstack([normals, -normals])
    reach = np.array([(points @ normal).max() for normal in normals])
    return Polytope(normals, reach + BALL * np.abs(normals).sum(axis=1))
