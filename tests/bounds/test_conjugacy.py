"""f(x) = (x₁/2 + 0.3·x₂, 0.8·x₂), seen through E(x) = 2·x₁ and modelled as f_z(z) = z/2."""

import numpy as np
import pytest

from latent_envs import bounds
from latent_envs.errors import InvalidInputError

STATES = np.random.default_rng(0).uniform(-1, 1, (200, 2))
X1, X2 = STATES.T
LATENT = {"encode": lambda x: 2 * x[:, :1], "latent_dynamics": lambda z: z / 2}
SYSTEM = {**LATENT, "dynamics": lambda x: x @ np.array([[0.5, 0.3], [0, 0.8]]).T}


def decoder(gain):
    return lambda z: z * [gain / 2, 0]


def test_the_four_errors_of_a_linear_system():
    forward, backward = 0.6 * abs(X2), np.hypot(0.3, 0.8) * abs(X2)
    for error, expected in [
        (bounds.forward_discrete_error(STATES, **SYSTEM), forward),
        (bounds.forward_continuous_error(STATES, **SYSTEM), forward),
        (bounds.backward_discrete_error(STATES, decode=decoder(1), **SYSTEM), backward),
        (bounds.backward_continuous_error(STATES, **SYSTEM), backward),
        (bounds.backward_continuous_error(STATES, decode=decoder(1), **SYSTEM), backward),
    ]:
        np.testing.assert_allclose(error, expected, atol=1e-9)


@pytest.mark.parametrize("jacobian", [None, lambda x: 2 * x])
def test_continuous_errors_with_a_curved_encoder(jacobian):
    # A spiral shrinks ‖x‖² at exactly twice its rate; its turning is invisible to the encoder.
    system = {
        "encode": lambda x: (x**2).sum(axis=1),
        "dynamics": lambda x: x @ np.array([[-1, 3], [-3, -1]]),
        "latent_dynamics": lambda z: -2 * z,
        "encoder_jacobian": jacobian,
    }
    np.testing.assert_allclose(bounds.forward_continuous_error(STATES, **system), 0, atol=1e-8)
    backward = bounds.backward_continuous_error([*STATES, [0, 0]], **system)
    np.testing.assert_allclose(backward, [*(3 * np.hypot(X1, X2)), np.inf], atol=1e-8)


def test_a_backward_bound_needs_the_decoder_term():
    # The true gain is 0.6 and the model's 0.5; a decoder 20% too large hides the whole error.
    system = {**LATENT, "dynamics": lambda x: x * [0.6, 0]}
    wrong = {"decode": decoder(1.2)}
    residual = bounds.value_residual(STATES, value=abs, **system)
    np.testing.assert_allclose(residual, 0.2 * abs(X1))
    for backward, extra in [
        (bounds.backward_discrete_error, bounds.decoder_discrete_error),
        (bounds.backward_continuous_error, bounds.decoder_continuous_error),
    ]:
        np.testing.assert_allclose(backward(STATES, **wrong, **system), 0, atol=1e-9)
        np.testing.assert_allclose(extra(STATES, **wrong, **LATENT), residual, atol=1e-9)


def test_a_result_of_the_wrong_shape_is_named():
    with pytest.raises(InvalidInputError, match="latent_dynamics must return one value"):
        bounds.forward_discrete_error(STATES, **{**SYSTEM, "latent_dynamics": decoder(1)})
    with pytest.raises(InvalidInputError, match="do not fit together"):
        bounds.backward_discrete_error(STATES, decode=lambda z: z, **SYSTEM)


def test_lipschitz_constants():
    rng = np.random.default_rng(1)
    rotated = np.array([[0.6, -0.8], [0.8, 0.6]]) * [3, 1]
    linear = bounds.lipschitz_constant(lambda x: x @ rotated, STATES, rng=rng)
    assert linear.value == pytest.approx(3)
    quadratic = bounds.lipschitz_constant(
        lambda x: x**2 @ [4, 1], STATES, feasible=lambda x: (x**2).sum(axis=1) <= 1, rng=rng
    )
    assert quadratic.value == pytest.approx(8, rel=1e-3)
    assert bounds.lipschitz_constant(lambda x: x * np.nan, STATES, rng=rng).value == np.inf


def test_segments_reveal_a_slope_that_their_ends_hide():
    points = bounds.segment_points([[-9.0]], [[9.0]], 3)
    assert bounds.jacobians(np.tanh, points).ravel() == pytest.approx([0, 1, 0], abs=1e-6)
