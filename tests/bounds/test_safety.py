import numpy as np
import pytest

from latent_envs.bounds import check_separation
from latent_envs.errors import InvalidInputError


def check(is_safe, margin, **options):
    """The set is |x₁| ≤ 0.8 + margin, and the encoder is blind to x₂."""
    rng = np.random.default_rng(0)
    return check_separation(
        rng.uniform(-2, 2, (300, 2)),
        encode=lambda x: x[:, :1],
        barrier=lambda z: 0.8 - abs(z),
        is_safe=is_safe,
        margin=margin,
        rng=rng,
        **options,
    )


@pytest.mark.parametrize(("margin", "holds"), [(0.1, True), (0.19999, True), (0.20001, False)])
def test_the_margin_must_fit_in_the_safe_set(margin, holds):
    result = check(lambda x: abs(x[:, 0]) <= 1, margin)
    assert result.holds == holds
    assert result.clearance == pytest.approx(0.2 - margin, abs=1e-7)


def test_the_blind_direction_is_unsafe_unless_the_domain_bounds_it():
    def is_safe(x):
        return abs(x).max(axis=1) <= 1

    result = check(is_safe, 0.0)
    assert not result.holds
    assert abs(result.state[1]) > 1
    assert check(is_safe, 0.0, domain=lambda x: abs(x[:, 1]) <= 1).holds


def test_samples_that_are_all_safe_are_refused():
    with pytest.raises(InvalidInputError, match="no unsafe state"):
        check(lambda x: abs(x[:, 0]) <= 5, 0.0)
