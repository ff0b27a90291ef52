import math

import numpy as np
import pytest

from latent_envs.errors import InvalidInputError
from latent_envs.prover import affine, clip, enclose, maximum, minimum, prove, square

MATRIX = np.array([[1.0, 2.0], [0.0, -1.0], [3.0, 0.5]])


def test_one_formula_serves_floats_and_symbols():
    def formula(v):
        y = affine(MATRIX, v, [1, 0, 0])
        mixed = np.array([1.0, 2.0]) * v[0] + v[1] / np.array([1, 2]) - np.float32(0.5) * v
        return np.concatenate([square(y), clip(y, 0, [9, 9, 2]), minimum(v, 1.5), mixed])

    expected = [36, 4, 16, 6, 0, 2, 1, 1.5, 2.5, 2]
    np.testing.assert_array_equal(formula(np.array([1.0, 2.0])), expected)
    np.testing.assert_allclose(enclose(formula, [1, 2], [1, 2]), [expected] * 2, atol=1e-11)


def test_batches_go_in_rows():
    np.testing.assert_array_equal(affine(MATRIX, np.eye(2)), MATRIX.T)
    lower, _ = enclose(lambda v: affine(MATRIX, np.diag(v)), [1, 1], [1, 1])
    np.testing.assert_allclose(lower, MATRIX.T.ravel(), atol=1e-12)
    assert maximum([[1, 5]], 2).tolist() == [[2, 5]]


@pytest.mark.parametrize(
    "misuse", [bool, math.sin, lambda x: x > 0, lambda x: x == 0, lambda x: np.maximum(x, 0.0)]
)
def test_a_symbol_cannot_be_branched_on(misuse):
    with pytest.raises(InvalidInputError, match="cannot be compared"):
        enclose(lambda v: misuse(v[0]), [0], [1])


def test_a_symbol_from_another_call_is_refused():
    kept = []
    enclose(lambda v: kept.append(v[0]) or v, [0], [1])
    with pytest.raises(InvalidInputError, match="another call"):
        enclose(lambda v: v[0] * kept[0], [0], [1])


@pytest.mark.parametrize(
    ("claim", "low", "high", "cause"),
    [
        (lambda v: ([], v), [1], [0], "must not exceed"),
        (lambda v: ([], v), [0], [np.inf], "infinity"),
        (lambda v: ([], v), [0, 0], [1], "shape"),
        (lambda v: ([], v), [[0]], [[1]], "shape"),
        (lambda v: (v, []), [0], [1], "at least one goal"),
        (lambda v: v, [0, 0], [1, 1], "premises, goals"),
        (lambda v: [v[0], v[1]], [0, 0], [1, 1], "premises, goals"),
        (lambda v: ([], [False]), [0], [1], "a symbol or a number"),
        (lambda v: ([], v**0.5), [0], [1], "exponent"),
        (lambda v: ([], affine(MATRIX, v)), [0], [1], "shapes"),
    ],
)
def test_bad_input_is_named(claim, low, high, cause):
    with pytest.raises(InvalidInputError, match=cause):
        prove(claim, low, high)
