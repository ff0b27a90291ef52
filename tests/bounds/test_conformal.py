import numpy as np
import pytest

from latent_envs.bounds.conformal import conformal_bound, episodes_needed
from latent_envs.errors import InvalidInputError


@pytest.mark.parametrize(
    ("confidence", "needed"), [(0.5, 1), (0.7, 3), (0.8, 4), (0.9, 9), (0.95, 19), (0.999, 999)]
)
def test_the_fewest_episodes_give_their_maximum_and_one_fewer_is_refused(confidence, needed):
    assert episodes_needed(confidence) == needed
    assert conformal_bound(np.arange(needed), confidence) == needed - 1
    with pytest.raises(InvalidInputError, match=f"at least {needed} episodes"):
        conformal_bound(np.arange(needed - 1), confidence)


def test_float_error_does_not_move_the_rank():
    scores = np.random.default_rng(0).permutation(np.arange(1, 100))
    assert [conformal_bound(scores, k / 100) for k in range(1, 100)] == list(range(1, 100))


def test_coverage_matches_the_level():
    # A fresh uniform score is below a bound b with probability b.
    scores = np.random.default_rng(1).random((2000, 49))
    coverage = np.mean([conformal_bound(row, 0.9) for row in scores])
    assert coverage == pytest.approx(0.9, abs=0.003)


def test_a_nan_score_counts_as_infinite():
    assert conformal_bound([np.nan, 1, 2, 3], 0.8) == np.inf
    assert conformal_bound([np.nan, 1, 2, 3], 0.6) == 3


@pytest.mark.parametrize("confidence", [0, 1, 95, np.nan, "0.9"])
def test_a_confidence_outside_the_unit_interval_is_refused(confidence):
    with pytest.raises(InvalidInputError, match="confidence"):
        episodes_needed(confidence)
