"""A linear model in closed form, from which the networks start."""

import numpy as np

from latent_envs.arrays import Array, Floats
from latent_envs.control import discrete_lqr
from latent_envs.errors import InvalidInputError, TrainingError
from latent_envs.families.linear.model import LinearModel
from latent_envs.families.neural.learning.windows import Windows

# A mode that grows by this factor within one run is never left out for a stable one.
_GROWTH = 1.25


def latent_gain(dynamics: Floats, inputs: Floats) -> Floats:
    """The paper's controller: LQR with Q = I and R = I."""
    try:
        return discrete_lqr(dynamics, inputs)[0]
    except InvalidInputError as error:
        raise TrainingError(f"the learned model cannot be controlled: {error}") from error


def _regress(targets: Floats, *features: Floats) -> Floats:
    return np.asarray(np.linalg.lstsq(np.hstack(features), targets, rcond=None)[0].T)


def linear_start(
    runs: Windows, latent_size: int, action_low: Array, action_high: Array
) -> LinearModel:
    """Keep the fastest modes of a least-squares fit, scaled so that mean(zzᵀ) = I.

    Modes do not mix, so such an encoder starts with no linear error. The slow ones that it drops
    are those that a small weight in the encoder can still steer.
    """
    size = runs.states.shape[2]
    before, after = (part.reshape(-1, size) for part in (runs.states[:, :-1], runs.states[:, 1:]))
    actions = runs.actions.reshape(len(before), -1)
    values, vectors = np.linalg.eig(_regress(after, before, actions)[:, :size].T)
    unstable = np.abs(values) ** runs.actions.shape[1] > _GROWTH
    order = np.lexsort((-np.abs(values - 1.0), ~unstable))[:latent_size]
    modes = np.where(values.imag >= 0.0, vectors.real, vectors.imag)[:, order].T
    # Triangular scaling keeps the most unstable mode as z₁. The latent box then asks least of the
    # action limits: turned by 45°, its corners would hold √2 times as much of that mode.
    factor = np.linalg.qr(runs.all_states @ modes.T / len(runs.all_states) ** 0.5).R
    if not np.linalg.cond(factor) < 1e9:
        raise TrainingError(f"the runs do not vary in {latent_size} independent directions")
    encoder = np.linalg.solve(factor.T, modes)
    encoder *= np.sign(encoder[np.arange(latent_size), np.abs(encoder).argmax(axis=1)])[:, None]
    both = _regress(after @ encoder.T, before @ encoder.T, actions)
    dynamics, inputs = both[:, :latent_size], both[:, latent_size:]
    return LinearModel(
        action_low=action_low,
        action_high=action_high,
        operating_state=np.zeros(size),
        operating_action=np.zeros(actions.shape[1]),
        gain=latent_gain(dynamics, inputs),
        encoder=encoder,
        decoder=_regress(before, before @ encoder.T),
        dynamics=dynamics,
        inputs=inputs,
    )
