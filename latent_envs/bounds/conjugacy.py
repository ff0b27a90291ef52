"""Conjugacy errors: how far the latent dynamics f_z are from the true dynamics f, state by state.

Every function is batched, rows to rows. ``dynamics`` and ``latent_dynamics`` are closed loops: they
give the next state in discrete time and the velocity in continuous time. Each result has one value
for each state; γ is its supremum over the domain, which ``worst_case`` estimates.
"""

from typing import Any

import numpy as np

from latent_envs.arrays import Floats, as_rows
from latent_envs.bounds.batched import Batched, rows_of, values_of
from latent_envs.bounds.slopes import jacobians, singular_values
from latent_envs.errors import InvalidInputError

# A Jacobian with a larger condition number cannot be told from a singular one by differences.
SINGULAR = 1e9


def _motions(
    states: Any, encode: Batched, dynamics: Batched, latent_dynamics: Batched
) -> tuple[Floats, Floats, Floats]:
    """Return x, f(x) and f_z(E(x))."""
    rows, _ = as_rows(states, None, "states")
    true = rows_of(dynamics, rows, "dynamics", rows.shape[1])
    return rows, true, _latent_motion(rows, encode, latent_dynamics)[1]


def _latent_motion(states: Any, encode: Batched, latent_dynamics: Batched) -> tuple[Floats, Floats]:
    """Return E(x) and f_z(E(x))."""
    latents = rows_of(encode, as_rows(states, None, "states")[0], "encode")
    return latents, rows_of(latent_dynamics, latents, "latent_dynamics", latents.shape[1])


def _apply(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.einsum("rij,rj->ri", matrices, vectors))


def _distance(first: Floats, second: Floats) -> Floats:
    if first.shape != second.shape:
        raise InvalidInputError(
            f"the functions' sizes do not fit together: one side gives shape {first.shape}, and "
            f"the other {second.shape}"
        )
    return np.asarray(np.linalg.norm(first - second, axis=1))


def forward_discrete_error(
    states: Any, *, encode: Batched, dynamics: Batched, latent_dynamics: Batched
) -> Floats:
    """‖E(f(x)) − f_z(E(x))‖.

    Args:
        states: True states ``(rows, n)``.
        encode: E, from states ``(rows, n)`` to latent states ``(rows, k)``.
        dynamics: f, the true closed loop on states ``(rows, n)``. It gives the next states, or the
            velocities in continuous time.
        latent_dynamics: f_z, the same on latent states ``(rows, k)``.
    """
    _, true, latent = _motions(states, encode, dynamics, latent_dynamics)
    return _distance(rows_of(encode, true, "encode"), latent)


def forward_continuous_error(
    states: Any,
    *,
    encode: Batched,
    dynamics: Batched,
    latent_dynamics: Batched,
    encoder_jacobian: Batched | None = None,
) -> Floats:
    """‖∂E(x)·f(x) − f_z(E(x))‖.

    Args:
        states: True states ``(rows, n)``.
        encode: E, from states ``(rows, n)`` to latent states ``(rows, k)``.
        dynamics: f, the true closed loop on states ``(rows, n)``. It gives the next states, or the
            velocities in continuous time.
        latent_dynamics: f_z, the same on latent states ``(rows, k)``.
        encoder_jacobian: Gives ∂E as ``(rows, k, n)``. By default, central differences do.
    """
    rows, true, latent = _motions(states, encode, dynamics, latent_dynamics)
    return _distance(_apply(jacobians(encode, rows, encoder_jacobian), true), latent)


def backward_discrete_error(
    states: Any, *, encode: Batched, decode: Batched, dynamics: Batched, latent_dynamics: Batched
) -> Floats:
    """‖f(x) − D(f_z(E(x)))‖. Unless E∘D is the identity, add ``decoder_discrete_error``'s term.

    Args:
        states: True states ``(rows, n)``.
        encode: E, from states ``(rows, n)`` to latent states ``(rows, k)``.
        decode: D, from latent states ``(rows, k)`` to states ``(rows, n)``.
        dynamics: f, the true closed loop on states ``(rows, n)``. It gives the next states, or the
            velocities in continuous time.
        latent_dynamics: f_z, the same on latent states ``(rows, k)``.
    """
    _, true, latent = _motions(states, encode, dynamics, latent_dynamics)
    return _distance(true, rows_of(decode, latent, "decode"))


def backward_continuous_error(
    states: Any,
    *,
    encode: Batched,
    dynamics: Batched,
    latent_dynamics: Batched,
    decode: Batched | None = None,
    encoder_jacobian: Batched | None = None,
    decoder_jacobian: Batched | None = None,
) -> Floats:
    """‖f(x) − ∂E(x)⁺·f_z(E(x))‖, and infinity where ∂E lacks full row rank.

    With ``decode``, ∂D(E(x)) replaces ∂E⁺, and ``decoder_continuous_error``'s term must be added.

    Args:
        states: True states ``(rows, n)``.
        encode: E, from states ``(rows, n)`` to latent states ``(rows, k)``.
        dynamics: f, the true closed loop on states ``(rows, n)``. It gives the next states, or the
            velocities in continuous time.
        latent_dynamics: f_z, the same on latent states ``(rows, k)``.
        decode: D, from latent states ``(rows, k)`` to states ``(rows, n)``.
        encoder_jacobian: Gives ∂E as ``(rows, k, n)``. By default, central differences do.
        decoder_jacobian: Gives ∂D as ``(rows, n, k)``. By default, central differences do.
    """
    rows, true, latent = _motions(states, encode, dynamics, latent_dynamics)
    if decode is not None:
        inverse = jacobians(decode, rows_of(encode, rows, "encode"), decoder_jacobian)
        return _distance(true, _apply(inverse, latent))
    if decoder_jacobian is not None:
        raise InvalidInputError("decoder_jacobian was given without decode")
    slopes = jacobians(encode, rows, encoder_jacobian)
    sizes = singular_values(slopes)
    full = (sizes[:, -1] * SINGULAR > sizes[:, 0]) & (latent.shape[1] <= rows.shape[1])
    errors = np.full(len(rows), np.inf)
    errors[full] = _distance(true[full], _apply(np.linalg.pinv(slopes[full]), latent[full]))
    return errors


def decoder_discrete_error(
    states: Any, *, encode: Batched, decode: Batched, latent_dynamics: Batched
) -> Floats:
    """‖E(D(z)) − z‖ at z = f_z(E(x)). A backward bound adds L_V times this to Lγ.

    Args:
        states: True states ``(rows, n)``.
        encode: E, from states ``(rows, n)`` to latent states ``(rows, k)``.
        decode: D, from latent states ``(rows, k)`` to states ``(rows, n)``.
        latent_dynamics: f_z, the same on latent states ``(rows, k)``.
    """
    _, latent = _latent_motion(states, encode, latent_dynamics)
    return _distance(rows_of(encode, rows_of(decode, latent, "decode"), "encode"), latent)


def decoder_continuous_error(
    states: Any,
    *,
    encode: Batched,
    decode: Batched,
    latent_dynamics: Batched,
    encoder_jacobian: Batched | None = None,
    decoder_jacobian: Batched | None = None,
) -> Floats:
    """‖(∂E(x)·∂D(E(x)) − I)·f_z(E(x))‖. A backward bound adds L_V times this to Lγ.

    Args:
        states: True states ``(rows, n)``.
        encode: E, from states ``(rows, n)`` to latent states ``(rows, k)``.
        decode: D, from latent states ``(rows, k)`` to states ``(rows, n)``.
        latent_dynamics: f_z, the same on latent states ``(rows, k)``.
        encoder_jacobian: Gives ∂E as ``(rows, k, n)``. By default, central differences do.
        decoder_jacobian: Gives ∂D as ``(rows, n, k)``. By default, central differences do.
    """
    latents, velocity = _latent_motion(states, encode, latent_dynamics)
    decoded = _apply(jacobians(decode, latents, decoder_jacobian), velocity)
    return _distance(_apply(jacobians(encode, states, encoder_jacobian), decoded), velocity)


def value_residual(
    states: Any, *, value: Batched, encode: Batched, dynamics: Batched, latent_dynamics: Batched
) -> Floats:
    """R(x) = V(E(f(x))) − V(f_z(E(x))), in discrete time. Its bound can stand in for Lγ.

    Args:
        states: True states ``(rows, n)``.
        value: V, from latent states ``(rows, k)`` to ``(rows,)``.
        encode: E, from states ``(rows, n)`` to latent states ``(rows, k)``.
        dynamics: f, the true closed loop on states ``(rows, n)``. It gives the next states, or the
            velocities in continuous time.
        latent_dynamics: f_z, the same on latent states ``(rows, k)``.
    """
    _, true, latent = _motions(states, encode, dynamics, latent_dynamics)
    reached = values_of(value, rows_of(encode, true, "encode"), "value")
    return reached - values_of(value, latent, "value")
