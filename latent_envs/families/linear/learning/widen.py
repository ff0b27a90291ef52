"""Moving a barrier's cuts outwards, as far as the known counterexamples let them go."""

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.families.linear.learning.barrier import Knowledge
from latent_envs.families.linear.learning.invariant import ErrorSet, Invariance, directions
from latent_envs.families.linear.model import LinearModel

_TRIALS = 500


def _tight(cuts: Floats, knowledge: Knowledge) -> Floats:
    """Move each cut up to the nearest of the excluded points that it passes furthest of all cuts.

    A cut with no such point goes.
    """
    reach = (1.0 - knowledge.clearance) * knowledge.excluded @ cuts.T
    owners = reach.argmax(axis=1)
    used = np.unique(owners)
    nearest = np.array([reach[owners == index, index].min() for index in used])
    return np.asarray(cuts[used] / np.maximum(nearest, 1e-6)[:, None])


def widen(
    model: LinearModel, knowledge: Knowledge, cuts: Floats, gain: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Tilt one cut, drop one, or change the backup gain, and keep each change that adds volume."""
    probes = directions(rng, 500 * model.latent_size, model.latent_size)
    errors = ErrorSet.around(knowledge.errors, knowledge.headroom, rng)

    def cost(cuts: Floats, gain: Floats) -> float:
        limits = np.vstack([knowledge.limits, cuts])
        return Invariance(model, limits, errors).cost(gain, probes, knowledge.starts)

    cuts = _tight(cuts, knowledge)
    least = cost(cuts, gain)
    for _ in range(_TRIALS):
        trial_cuts, trial_gain = cuts.copy(), gain
        index, move, size = rng.integers(len(cuts)), rng.random(), 10.0 ** rng.uniform(-2.3, -0.7)
        if move < 0.3:
            trial_gain = gain + size * np.abs(gain).max() * rng.normal(size=gain.shape)
        elif move < 0.4 and len(cuts) > 1:
            trial_cuts = np.delete(cuts, index, axis=0)
        elif move < 0.5:
            # Many systems are symmetric, so a good cut's mirror image is worth a try.
            trial_cuts[(cuts @ cuts[index]).argmin()] = -cuts[index]
        else:
            trial_cuts[index] += size * np.linalg.norm(cuts[index]) * rng.normal(size=cuts.shape[1])
        trial_cuts = _tight(trial_cuts, knowledge)
        trial = cost(trial_cuts, trial_gain)
        if trial <= least + 1e-9 * (len(trial_cuts) < len(cuts)):
            cuts, gain, least = trial_cuts, trial_gain, trial
    return cuts, gain
