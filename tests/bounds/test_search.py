import numpy as np
import pytest

from latent_envs.bounds.search import worst_case
from latent_envs.errors import InvalidInputError


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_climbs_to_a_peak_between_the_samples(rng):
    peak, scale = np.array([0.3, -200.0, 0.007]), np.array([1.0, 1e3, 1e-2])
    points = rng.uniform(-1, 1, (200, 3)) * scale
    found = worst_case(lambda x: -np.square((x - peak) / scale).sum(axis=1), points, rng=rng)
    assert found.value > -1e-10
    np.testing.assert_allclose(found.point, peak, rtol=1e-4)


def test_reaches_the_edge_of_the_feasible_set_and_never_leaves_it(rng):
    def inside(x):
        return np.linalg.norm(x, axis=1) <= 1

    def total(x):
        assert inside(x).all()
        return x.sum(axis=1)

    found = worst_case(total, rng.uniform(-1, 1, (500, 4)), feasible=inside, rng=rng)
    assert found.value == pytest.approx(2.0, abs=2e-3)


def test_reaches_a_corner_of_a_six_dimensional_box(rng):
    found = worst_case(
        lambda x: x.sum(axis=1),
        rng.uniform(-1, 1, (500, 6)),
        feasible=lambda x: np.abs(x).max(axis=1) <= 1,
        rng=rng,
    )
    assert found.value == pytest.approx(6.0, abs=0.01)


def test_stays_in_the_bounding_box_by_default(rng):
    assert worst_case(lambda x: x.sum(axis=1), [[0, 2], [1, 0]], rng=rng).value == 3.0


def test_nan_is_the_worst(rng):
    found = worst_case(lambda x: np.where(x[:, 0] == 1, np.nan, 5.0), [[0], [1], [2]], rng=rng)
    assert (found.value, found.point[0]) == (np.inf, 1.0)


def test_bad_input_is_named(rng):
    with pytest.raises(InvalidInputError, match="no feasible row"):
        worst_case(lambda x: x[:, 0], [[1.0]], feasible=lambda x: x[:, 0] < 0, rng=rng)
    with pytest.raises(InvalidInputError, match="one value for each of 3 rows"):
        worst_case(lambda x: x, np.ones((3, 2)), rng=rng)
