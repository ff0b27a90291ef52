"""The discrete-time linear-quadratic regulator."""

import numpy as np
from scipy.linalg import solve_discrete_are

from latent_envs.arrays import Floats
from latent_envs.errors import InvalidInputError


def discrete_lqr(
    dynamics: Floats,
    inputs: Floats,
    state_cost: Floats | None = None,
    input_cost: Floats | None = None,
) -> tuple[Floats, Floats]:
    """The gain K of u = −Kx and the cost matrix P. Both costs default to the identity.

    Args:
        dynamics: A of x⁺ = Ax + Bu, ``(n, n)``.
        inputs: B, ``(n, m)``.
        state_cost: Q, ``(n, n)``.
        input_cost: R, ``(m, m)``.
    """
    q = np.eye(len(dynamics)) if state_cost is None else state_cost
    r = np.eye(inputs.shape[1]) if input_cost is None else input_cost
    try:
        cost = solve_discrete_are(dynamics, inputs, q, r)
    except ValueError as error:
        raise InvalidInputError(f"no LQR gain stabilises these dynamics: {error}") from error
    return np.linalg.solve(r + inputs.T @ cost @ inputs, inputs.T @ cost @ dynamics), cost


def spectral_radius(matrix: Floats) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())
