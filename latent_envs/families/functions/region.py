"""Where a hand-written barrier's set lies, by sampling. A wrong answer only fails a proof."""

from collections.abc import Callable

import numpy as np

from latent_envs.arrays import Bools, Floats
from latent_envs.systems.base import RegulatedSystem
from latent_envs.systems.flow import in_box
from latent_envs.systems.integrator import RUNAWAY

Box = tuple[Floats, Floats]
Test = Callable[[Floats], Bools]

# In units of a coordinate's usual size: a set that reaches the first has no end there, and its
# domain is cut off at the second.
_ENDLESS, _CUT = 200.0, 5.0
_COUNT = 1000


def usual_sizes(system: RegulatedSystem) -> Floats:
    """How far each coordinate's limits and starts are from rest, or 1 if that is more."""
    ends = np.abs(np.array([*system.safe_bounds, *system.start_bounds]) - system.operating_point[0])
    return np.asarray(np.where(ends < 0.5 * RUNAWAY, ends, 0.0).max(axis=0, initial=1.0))


def sample_set(contains: Test, system: RegulatedSystem, box: Box) -> Floats:
    """States of the set within a box, of which the second half are on its edge."""
    rng, rest = np.random.default_rng(0), system.operating_point[0]
    scales = 10.0 ** rng.uniform(-5.0, 0.0, (20 * _COUNT, 1))
    points = rng.uniform(*box, (20 * _COUNT, len(rest)))
    starts = system.sample_starts(rng, _COUNT)
    points = np.vstack([points, rest + scales * (points - rest), starts]).clip(*box)
    points = points[contains(points)]
    if not len(points):
        return points
    points = rng.choice(points, _COUNT)
    for _ in range(60):
        # Steps between members spread out in the shape of the set, however thin it is.
        steps = rng.permutation(points) - rng.permutation(points)
        trials = (points + rng.uniform(0.0, 2.0, (_COUNT, 1)) * steps).clip(*box)
        points = np.where(contains(trials)[:, None], trials, points)
    inner = points
    outer = (points + 4.0 * (points - rng.permutation(points))).clip(*box)
    for _ in range(20):
        middle = 0.5 * (inner + outer)
        kept = contains(middle)[:, None]
        inner, outer = np.where(kept, middle, inner), np.where(kept, outer, middle)
    return np.vstack([points, inner])


def box_around(contains: Test, system: RegulatedSystem, actions: Box) -> Box | None:
    """A box that holds the set and one step from it, but for sides on which the set has no end."""
    rest, sizes = system.operating_point[0], usual_sizes(system)
    signs, read = np.array([[-1.0], [1.0]]), np.isin(np.arange(len(rest)), system.watched)
    ends = rest + signs * _ENDLESS * sizes * read
    points = sample_set(contains, system, (ends[0], ends[1]))
    if not len(points):
        return None
    is_cut = np.abs(_extremes(points) - rest) > 0.9 * _ENDLESS * sizes
    ends = np.where(is_cut, rest + signs * _CUT * sizes, ends)
    points = sample_set(contains, system, (ends[0], ends[1]))
    if not len(points):
        return None
    following = _stepped(system, points, actions)
    found = _extremes(np.vstack([points, following[contains(following)]]))
    found += signs * (0.1 * (found[1] - found[0]) + 1e-6 * sizes)
    found = np.where(is_cut & (signs * found > signs * ends) | ~read, ends, found)
    return found[0], found[1]


def one_step_wider(box: Box, system: RegulatedSystem, states: Floats, actions: Box) -> Box:
    """With room to spare for a step from states like these."""
    reach = 2.0 * np.abs(_stepped(system, states, actions) - states).max(axis=0) + 1e-6
    reach *= np.isin(np.arange(len(reach)), system.watched)
    return box[0] - reach, box[1] + reach


def _stepped(system: RegulatedSystem, states: Floats, actions: Box) -> Floats:
    rng, push = np.random.default_rng(0), np.full(system.disturbance_size, system.disturbance_bound)
    inputs = in_box(rng, len(states), *actions), in_box(rng, len(states), -push, push)
    with np.errstate(all="ignore"):
        following = system.step(states, *inputs)
    return np.where(np.isfinite(following), following, states)


def _extremes(points: Floats) -> Floats:
    return np.array([points.min(axis=0), points.max(axis=0)])
