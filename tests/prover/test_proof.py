import numpy as np
import pytest
from scipy.optimize import linprog

from latent_envs.prover import affine, clip, maximum, minimum, prove, square, upper_bound


def in_disc(limit):
    return lambda v: ([1 - square(v).sum()], [1.0, limit - v[0] - v[1]])


def test_a_true_claim_is_proved_and_reports_progress():
    shares = []
    proof = prove(in_disc(2**0.5 + 1e-8), [-2, -2], [2, 2], progress=shares.append)
    assert (proof.status, proof.counterexample) == ("proved", None)
    assert proof.boxes_left.shape == (0, 2, 2)
    assert shares == sorted(shares)
    assert shares[-1] == pytest.approx(1.0)


@pytest.mark.parametrize("excess", [0.3, 1e-8])
def test_counterexamples_are_real_distinct_and_worst_first(excess):
    proof = prove(in_disc(2**0.5 - excess), [-2, -2], [2, 2])
    points = proof.counterexamples
    assert proof.status == "refuted"
    assert len(np.unique(points, axis=0)) == len(points) > 10
    assert (np.linalg.norm(points, axis=1) <= 1).all()
    assert (points.sum(axis=1) > 2**0.5 - excess).all()
    assert (np.diff(points.sum(axis=1)) <= 1e-14).all()
    assert (proof.failed_goals == 1).all()


def test_a_steep_claim_on_a_tiny_box_is_refuted():
    proof = prove(lambda v: ([], [1 - 1e6 * maximum(v[0], 0)]), [0], [2e-6])
    assert proof.status == "refuted"
    assert 1e-6 < proof.counterexample[0] <= 2e-6


@pytest.mark.parametrize("dimensions", [1, 2, 4])
def test_a_failure_only_a_millionth_wide_is_found(dimensions):
    hole = np.random.default_rng(0).uniform(-1, 1, dimensions)
    ones = np.ones(dimensions)
    proof = prove(lambda v: ([], [square(v - hole).sum() - 5e-7**2]), -ones, ones)
    assert proof.status == "refuted"
    assert np.linalg.norm(proof.counterexample - hole) < 5e-7


@pytest.mark.parametrize("dimensions", [2, 3, 4, 6])
def test_linear_goals_on_a_polytope_agree_with_a_linear_programme(dimensions):
    rng = np.random.default_rng(dimensions)
    faces, goals = rng.normal(size=(300, dimensions)), rng.normal(size=(30, dimensions))
    faces /= np.linalg.norm(faces, axis=1, keepdims=True)
    tops = np.array([-linprog(-g, faces, np.ones(300), bounds=(-2, 2)).fun for g in goals])

    def check(limits):
        def claim(v):
            return affine(-faces, v, 1.0), affine(-goals, v, limits)

        return prove(claim, [-2] * dimensions, [2] * dimensions)

    proof = check(tops + 1e-6)
    assert (proof.status, proof.boxes) == ("proved", 1)
    proof = check(tops + np.where(np.arange(30) == 17, -1e-6, 1e-6))
    assert proof.status == "refuted"
    assert set(proof.failed_goals) == {17}


def test_premises_that_contradict_each_other_prove_anything():
    def claim(gap):
        return lambda v: ([v[0] - v[1] - gap, v[1] - v[2], v[2] - v[0]], [-1.0])

    assert prove(claim(1e-6), [-1] * 3, [1] * 3).status == "proved"
    assert prove(claim(-1e-3), [-1] * 3, [1] * 3).status == "refuted"
    assert prove(claim(0.0), [-1] * 3, [1] * 3).status != "proved"


def test_dimensions_that_enter_linearly_cost_nothing():
    def claim(v):
        return [], [1e-5 + 1 - np.sin(v[0]) ** 2 - np.cos(v[0]) ** 2 + v[1:].sum() + 300]

    alone = prove(claim, [-1, -100, -100, -100], [1, -100, -100, -100])
    wide = prove(claim, [-1, -100, -100, -100], [1, 100, 100, 100])
    assert alone.status == wide.status == "proved"
    assert wide.boxes <= 1.1 * alone.boxes


def test_a_dimension_that_only_a_premise_uses_is_split():
    def claim(v):
        return [np.sin(v[1]) * np.sin(v[1] + 3) - 0.01], [np.sin(v[0]) - 2]

    # sin(y)·sin(y + 3) is at most (1 + cos 3)/2 = 0.005.
    proof = prove(claim, [-3, -10], [3, 10])
    assert proof.status == "proved"
    assert proof.boxes < 5000


def test_bounds_that_are_met_exactly_and_points():
    def claim(v):
        return [], [1 - v[0], v[0], square(v[1] - 0.3), 3 - clip(9 * v[1], -3, 3), 0.0]

    assert prove(claim, [0, -1], [1, 1]).status == "proved"
    assert prove(claim, [1, 0.5], [1, 0.5]).status == "proved"
    assert prove(claim, [2, 0.5], [2, 0.5]).counterexample.tolist() == [2, 0.5]


@pytest.mark.parametrize(
    "claim",
    [
        lambda v: ([], [affine([[np.nan, 0]], v)[0] ** 2]),
        lambda v: ([], [square(v[0] * 1e200 + 3e200)]),
        lambda v: ([], [np.inf]),
        lambda v: ([], [square(1 / v[0])]),
        lambda v: ([np.nan], [-1.0]),
        lambda v: ([-np.inf], [-1.0]),
        lambda v: ([-1 - square(1 / v[0])], [-1.0]),
        lambda v: ([-1.0], [v[0] * np.nan]),
    ],
)
def test_undefined_values_decide_nothing(claim):
    proof = prove(claim, [-1, -1], [1, 1])
    assert proof.status == "unknown"
    assert len(proof.boxes_left) > 0


@pytest.mark.parametrize("budget", [{"seconds": 0}, {"memory": 2000}])
def test_the_boxes_left_hold_all_that_is_unsettled(budget):
    shares = []
    proof = prove(
        lambda v: ([v[0]], [np.sin(v[1]) ** 2 + np.cos(v[1]) ** 2 - 1 + 1e-9]),
        [-1, -1],
        [1, 1],
        progress=shares.append,
        **budget,
    )
    assert proof.status == "unknown"
    volume = np.diff(proof.boxes_left, axis=1).prod(axis=2).sum()
    assert volume / 4 + shares[-1] == pytest.approx(1.0)


def test_a_claim_without_slack_ends_at_boxes_that_cannot_be_split():
    proof = prove(lambda v: ([], [v[0] * v[0] - 2 * v[0] + 1]), [1], [1 + 1e-14])
    assert proof.status == "unknown"
    assert (np.diff(proof.boxes_left, axis=1) <= np.spacing(1.0)).all()


@pytest.mark.parametrize("seed", range(12))
def test_random_networks_agree_with_a_fine_grid(seed):
    rng = np.random.default_rng(seed)
    first, offset, second = rng.normal(size=(9, 2)), rng.normal(size=9), rng.normal(size=(3, 9))

    def outputs(v):
        return affine(second, np.tanh(affine(first, v, offset)))

    shift = 0.5 - outputs(np.zeros(2))
    grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 400)] * 2), axis=-1).reshape(-1, 2)
    values = outputs(grid) + shift
    top = values[(values[:, :2] >= 0).all(axis=1), 2].max()

    def function(v):
        y = outputs(v) + shift
        return y[:2], y[2]

    def below(limit):
        return prove(lambda v: (function(v)[0], [limit - function(v)[1]]), [-2, -2], [2, 2])

    found = upper_bound(function, [-2, -2], [2, 2], relative_gap=1e-4)
    premises, value = function(found.point)
    assert found.converged
    assert (premises >= 0).all()
    assert found.value <= value <= found.bound <= found.value * (1 + 1e-4)
    assert found.bound >= top
    assert below(top - 1e-9).status == "refuted"
    assert below(found.bound + 1e-6).status == "proved"


def test_an_upper_bound_holds_even_when_the_search_is_cut_short():
    def function(v):
        return [1 - square(v).sum()], v[0] * v[1] - 3

    rough = upper_bound(function, [-2, -2], [2, 2], seconds=0)
    fine = upper_bound(function, [-2, -2], [2, 2], relative_gap=1e-9)
    assert (rough.converged, fine.converged) == (False, True)
    assert -2.5 <= fine.bound < rough.bound
    assert float(fine) == pytest.approx(-2.5, abs=1e-8)


def test_upper_bounds_of_nothing_and_of_the_undefined():
    empty = upper_bound(lambda v: ([-1 - square(v[0])], v[0]), [-1], [1])
    assert (empty.bound, empty.point) == (-np.inf, None)
    undefined = upper_bound(lambda v: ([], -square(1 / v[0])), [-1], [1])
    assert (undefined.bound, undefined.converged) == (np.inf, False)


def test_unsigned_constants_do_not_wrap_around():
    three, many = np.uint8(3), np.uint8(200)
    assert prove(lambda v: ([], [-1 - minimum(v[0], three)]), [0], [1]).status == "refuted"
    assert prove(lambda v: ([], [100 - square(many) - v[0]]), [0], [1]).status == "refuted"
