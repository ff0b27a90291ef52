"""With a constant push in the worst direction, each bound is met exactly."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from latent_envs import bounds
from latent_envs.errors import InvalidInputError, NoGuaranteeError

TIMES = np.arange(30)
PUSH = 0.05


def run(time, start):
    """z⁺ = 0.8·z + PUSH, or ż = −0.8·z + PUSH. The latent model leaves out the push."""
    if time == "continuous":
        options = {"t_eval": TIMES, "rtol": 1e-11, "atol": 1e-13}
        return solve_ivp(lambda _, z: PUSH - 0.8 * z, (0, TIMES[-1]), [start], **options).y[0]
    path = [start]
    for _ in TIMES[1:]:
        path.append(0.8 * path[-1] + PUSH)
    return np.array(path)


@pytest.mark.parametrize("start", [0.0, 2.0])
@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_lyapunov_bounds_are_tight(time, start):
    path = run(time, start)
    plain = bounds.lyapunov_transfer(3, PUSH, 0.8, time=time)  # V = 3·|z|
    np.testing.assert_allclose(plain.bound(3 * start, TIMES), 3 * path, atol=1e-9)
    rate = 0.64 if time == "discrete" else 1.6  # V = 9·z₁² + z₂², moving along z₁
    root = bounds.square_root_transfer(np.diag([9, 1]), PUSH, rate, time=time)
    np.testing.assert_allclose(root.bound(9 * start**2, TIMES), 9 * path**2, atol=1e-8)


@pytest.mark.parametrize(
    ("time", "alpha", "margin"), [("discrete", 0.2, 0.5), ("continuous", 0.8, 0.125)]
)
def test_barrier_bounds_are_tight(time, alpha, margin):
    result = bounds.barrier_transfer(2, PUSH, alpha, time=time)  # h = −2·z
    assert result.margin == pytest.approx(margin)
    np.testing.assert_allclose(result.bound(2, TIMES), -2 * run(time, -1.0), atol=1e-9)
    assert result.bound(-margin - 0.01, 1) == -np.inf


def test_the_papers_figures():
    result = bounds.lyapunov_transfer(25.60, 0.0183, 0.85, invariant_level=6.71)
    assert result.attractive_level == pytest.approx(3.13, abs=0.01)
    assert not result.vacuous
    assert bounds.barrier_transfer(1, 1, 2, time="continuous").margin == 0.5


def test_the_direct_bound_and_the_decoder_term():
    assert bounds.direct_transfer(0.3, 0.85).attractive_level == pytest.approx(2)
    assert bounds.lyapunov_transfer(2, 1, 0.5, decoder_term=1).attractive_level == 6
    assert bounds.barrier_transfer(2, 1, 0.5, decoder_term=1).margin == 6


def test_nothing_is_promised_when_vacuous_or_outside_the_domain():
    vacuous = bounds.lyapunov_transfer(1, 1, 0.5, invariant_level=1.9)
    assert vacuous.vacuous
    assert vacuous.bound(0, 3) == np.inf
    sound = bounds.lyapunov_transfer(1, 1, 0.5, invariant_level=4)
    assert sound.bound([4, 4.1], 1).tolist() == [3, np.inf]


def test_kappa_inverse():
    assert bounds.kappa_inverse(lambda r: 0.1 * r**2, 2.5) == pytest.approx(5)
    assert bounds.kappa_inverse([[5, 4], [4, 5]], 4) == pytest.approx(2)
    assert bounds.kappa_inverse(np.tanh, 1.5) == np.inf


@pytest.mark.parametrize(
    "call",
    [
        lambda: bounds.lyapunov_transfer(1, 1, 1.0),
        lambda: bounds.lyapunov_transfer(1, 1, 0.0, time="continuous"),
        lambda: bounds.barrier_transfer(1, 1, 1.5),
        lambda: bounds.barrier_transfer(1, 1, 0, time="continuous"),
        lambda: bounds.square_root_transfer([[1, 2], [2, 1]], 1, 0.5),
    ],
)
def test_constants_without_a_guarantee_are_refused(call):
    with pytest.raises(NoGuaranteeError):
        call()


def test_bad_input_is_named():
    with pytest.raises(InvalidInputError, match="gamma"):
        bounds.lyapunov_transfer(1, np.nan, 0.5)
    with pytest.raises(InvalidInputError, match="time must be one of"):
        bounds.barrier_transfer(1, 1, 0.5, time="sampled")
    with pytest.raises(InvalidInputError, match="whole numbers"):
        bounds.lyapunov_transfer(1, 1, 0.5).bound(1, 0.5)
