"""Finding a linear encoder and linear latent dynamics in transitions.

A linear encoder is exact only if its kernel is invariant under the open loop. So the dynamics
are fitted first, and the encoder then drops their fastest-decaying modes.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from latent_envs.arrays import Bools, Floats
from latent_envs.control import discrete_lqr
from latent_envs.data import Trajectories
from latent_envs.errors import InvalidInputError, TrainingError
from latent_envs.families.linear.model import SLOWEST_DECAY, LinearModel, lasting_modes

_MOST_ROWS = 120_000


@dataclass(frozen=True, eq=False)
class Signal:
    """y = basis·(x − x₀) and y⁺ = dynamics·y + …: the part of the observation that is state."""

    basis: Floats
    dynamics: Floats

    @property
    def size(self) -> int:
        return len(self.basis)

    @property
    def least_latent_size(self) -> int:
        return lasting_modes(self.dynamics)


def _regress(inputs: Floats, targets: Floats) -> Floats:
    return np.asarray(np.linalg.lstsq(inputs, targets, rcond=None)[0])


def _regress_robustly(inputs: Floats, targets: Floats) -> Floats:
    """Least squares without the worst twentieth, where impacts and limits would bend the fit."""
    fit = _regress(inputs, targets)
    for _ in range(3):
        misses = np.linalg.norm(targets - inputs @ fit, axis=1)
        kept = misses <= np.quantile(misses, 0.95)
        fit = _regress(inputs[kept], targets[kept])
    return fit


def _explained(inputs: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """Directions in ``targets``, as rows, and the share of each that is explained; best first."""
    inputs, targets = inputs - inputs.mean(axis=0), targets - targets.mean(axis=0)
    fitted = inputs @ _regress(inputs, targets)
    total = targets.T @ targets
    ridge = 1e-12 * (np.trace(total) + 1.0) * np.eye(len(total))
    shares, directions = linalg.eigh(fitted.T @ fitted, total + ridge)
    return directions.T[::-1], shares[::-1]


def whiten(points: Floats) -> Floats:
    """Rows along the principal axes that give ``points`` unit second moments; flat axes go."""
    scale = np.sqrt(np.square(points).mean(axis=0))
    scale = np.where(scale > 0.0, scale, np.inf)
    moments, axes = np.linalg.eigh((points / scale).T @ (points / scale) / len(points))
    kept = moments > 1e-11 * moments.max()
    return np.asarray((axes[:, kept] / np.sqrt(moments[kept])).T[::-1] / scale)


def _nearer_half(data: Trajectories, rest: Floats) -> Bools:
    """The transitions nearest the operating point, where a linear model is right."""
    offsets = np.abs(
        np.hstack([data.states - rest, data.actions - np.median(data.actions, axis=0)])
    )
    scale = np.quantile(offsets, 0.9, axis=0)
    sizes = np.linalg.norm(offsets / np.where(scale > 0.0, scale, 1.0), axis=1)
    return np.asarray(sizes <= np.median(sizes))


def find_signal(data: Trajectories, rest: Floats) -> Signal:
    """Separate the state from sensor noise and from features such as cos θ."""
    needed = 40 * (data.states.shape[1] + data.actions.shape[1])
    if len(data) < needed:
        raise TrainingError(
            f"{len(data)} safe transitions are too few: at least {needed} are needed"
        )
    rows = np.flatnonzero(_nearer_half(data, rest))[:: 1 + len(data) // _MOST_ROWS]
    now, then, actions = data.states[rows] - rest, data.next_states[rows] - rest, data.actions[rows]
    basis = whiten(now - now.mean(axis=0))
    if not len(basis):
        raise TrainingError("the state never changes, so there is nothing to learn")
    # Noise cannot be predicted one step ahead.
    directions, shares = _explained(np.hstack([now @ basis.T, actions]), then @ basis.T)
    basis = directions[shares > 0.3] @ basis
    if not len(basis):
        raise TrainingError("the next observation cannot be predicted from this one and the action")
    basis = whiten((now - now.mean(axis=0)) @ basis.T) @ basis
    # A feature is a product of the other coordinates, and its changes are not linear in them.
    signal = (now - now.mean(axis=0)) @ basis.T
    left, right = np.triu_indices(len(basis))
    sample = signal[:: 1 + len(signal) // max(20_000, 10 * len(left))]
    features = int((_explained(sample[:, left] * sample[:, right], sample)[1] > 0.93).sum())
    directions, shares = _explained(np.hstack([signal, actions]), (then - now) @ basis.T)
    basis = directions[: max(1, min(int((shares > 0.3).sum()), len(basis) - features))] @ basis
    basis = whiten(now @ basis.T) @ basis

    signal, ones = now @ basis.T, np.ones((len(now), 1))
    if _explained(signal, actions)[1][0] > 1.0 - 1e-6 or (np.ptp(actions, axis=0) == 0.0).any():
        raise TrainingError(
            "the actions are constant or a linear function of the state, so their effect cannot "
            "be told apart from the drift: add noise to the actions when collecting data"
        )
    fit = _regress_robustly(np.hstack([signal, actions, ones]), then @ basis.T)
    return Signal(basis, fit[: len(basis)].T)


def _slow_modes(dynamics: Floats, count: int) -> Floats:
    """Rows that span the left invariant subspace of the ``count`` largest eigenvalues."""
    if count >= len(dynamics):
        return np.eye(len(dynamics))
    sizes = np.sort(np.abs(np.linalg.eigvals(dynamics)))[::-1]
    if sizes[count] >= SLOWEST_DECAY:
        raise TrainingError(
            f"a latent size of {count} would drop a mode that does not decay: a linear encoder "
            f"needs at least {lasting_modes(dynamics)} here"
        )
    if np.isclose(sizes[count - 1], sizes[count], rtol=1e-9):
        raise TrainingError(f"a latent size of {count} would split an oscillating pair of modes")
    cut = (sizes[count - 1] + sizes[count]) / 2.0
    _, vectors, _ = linalg.schur(dynamics.T, sort=lambda real, imag: np.hypot(real, imag) > cut)
    return np.asarray(vectors[:, :count].T)


def fit_model(
    blank: LinearModel, data: Trajectories, signal: Signal, size: int, *, find_rest: bool
) -> LinearModel:
    """Fill in ``blank``, which gives the spaces and the operating point, for this latent size.

    With ``find_rest``, the operating action, and if that is not enough the operating state, move
    to where the fitted dynamics are at rest.
    """
    state, action = blank.operating_state, blank.operating_action
    now, then = data.states - state, data.next_states - state
    encoder = _slow_modes(signal.dynamics, size) @ signal.basis
    encoder = whiten(now @ encoder.T) @ encoder
    latents, near = now @ encoder.T, _nearer_half(data, state)
    decoder = _regress(latents, now).T
    known = np.hstack([latents, data.actions - action, np.ones((len(now), 1))])
    fit = _regress_robustly(known[near], then[near] @ encoder.T)
    dynamics, inputs, bias = fit[:size].T, fit[size:-1].T, fit[-1]
    if find_rest:
        shift = -_regress(inputs, bias)
        rest = -_regress(np.hstack([dynamics - np.eye(size), inputs]), bias + inputs @ shift)
        state, action = state + decoder @ rest[:size], action + shift + rest[size:]
    if not ((blank.action_low < action) & (action < blank.action_high)).all():
        raise TrainingError(
            f"holding the operating point takes the action {action}, which is not inside the box"
        )
    return dataclasses.replace(
        blank,
        operating_state=state,
        operating_action=action,
        encoder=encoder,
        decoder=decoder,
        dynamics=dynamics,
        inputs=inputs,
        gain=lqr_gain(dynamics, inputs, np.sqrt(np.square(data.actions - action).mean(axis=0))),
    )


def lqr_gain(dynamics: Floats, inputs: Floats, action_scale: Floats) -> Floats:
    """LQR with Q = I and R = I, once z and u/``action_scale`` both have unit size."""
    try:
        return discrete_lqr(dynamics, inputs, None, np.diag(action_scale**-2.0))[0]
    except InvalidInputError as error:
        raise TrainingError(f"the fitted latent dynamics cannot be stabilised: {error}") from error


def refit_worst_case(model: LinearModel, data: Trajectories) -> LinearModel:
    """Refit the dynamics for the least largest error, by Lawson's reweighting.

    Each principal axis of the error is fitted alone, so that a small error stays small.
    """
    size = model.latent_size
    inputs = np.hstack([model.encode_rows(data.states), data.actions - model.operating_action])
    targets = model.encode_rows(data.next_states)
    axes = np.linalg.svd(targets - inputs @ _regress(inputs, targets), full_matrices=False)[2]
    columns = []
    for target in axes @ targets.T:
        weights = np.ones(len(data))
        for _ in range(15):
            column = _regress(inputs * weights[:, None], target * weights)
            weights = weights * np.sqrt(np.abs(target - inputs @ column) + 1e-15)
            weights /= weights.max()
        columns.append(column)
    fit = axes.T @ np.array(columns)
    return dataclasses.replace(model, dynamics=fit[:, :size], inputs=fit[:, size:])


def excitation(data: Trajectories, width: Floats) -> float:
    """How much the actions vary beyond linear feedback, as a share of the box's ``width``.

    It is the least over all mixes of the inputs; uniform actions have 0.29. Only this part of an
    action shows its effect apart from the drift. Saturation is not counted as such variation.
    """
    actions = data.actions
    free = ((actions.min(axis=0) < actions) & (actions < actions.max(axis=0))).all(axis=1)
    rows = free if free.mean() >= 0.1 else np.ones(len(data), dtype=bool)
    states = data.states[rows] - data.states[rows].mean(axis=0)
    shares = (actions[rows] - actions[rows].mean(axis=0)) / np.where(width > 0.0, width, 1.0)
    residuals = shares - states @ _regress(states, shares)
    return float(np.linalg.svd(residuals, compute_uv=False).min() / np.sqrt(len(residuals)))
