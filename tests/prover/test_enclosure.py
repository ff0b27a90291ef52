"""Every operation's enclosure, against mpmath."""

from types import SimpleNamespace

import mpmath
import numpy as np
import pytest

from latent_envs import prover
from latent_envs.prover import enclose, forms, tape
from latent_envs.prover.symbols import trace


def rounded(function):
    """160 bits are far more than a float's rounding can hide in, and much quicker than 2,400."""
    return mpmath.workprec(160)(lambda x: function(x))


SMOOTH = ("sin", "cos", "tanh", "sqrt", "exp", "log")
SYMBOLIC = SimpleNamespace(
    **{name: getattr(np, name) for name in (*SMOOTH, "arctan")},
    unit=lambda x, y: x.apply(tape.UNIT, y),
    **{name: getattr(prover, name) for name in ("affine", "maximum", "minimum", "clip", "square")},
)
EXACT = SimpleNamespace(
    **{name: rounded(getattr(mpmath, name)) for name in SMOOTH},
    arctan=rounded(mpmath.atan),
    unit=lambda x, y: x / mpmath.hypot(x, y) if x or y else x,
    affine=lambda matrix, v, offset: [
        mpmath.fdot(row.tolist(), v) + float(b) for row, b in zip(matrix, offset, strict=True)
    ],
    maximum=max,
    minimum=min,
    clip=lambda x, low, high: min(max(x, low), high),
    square=lambda x: x * x,
)
MATRIX = np.random.default_rng(0).normal(size=(7, 7))
WILD = MATRIX * 10.0 ** np.random.default_rng(1).integers(-320, 100, (7, 7))


def network(m, x, y):
    hidden = [m.tanh(h) for h in m.affine(MATRIX[:, :2], [x, y], MATRIX[2])]
    return m.affine(MATRIX[:1], hidden, [0.1])[0]


OPERATIONS = {
    "sum": lambda m, x, y: x + y,
    "difference": lambda m, x, y: 0.1 - x - y,
    "cancellation": lambda m, x, y: (x + y) - x - y,
    "negation": lambda m, x, y: -x,
    "scale": lambda m, x, y: 0.1 * x - y * 1e-310,
    "divide by a number": lambda m, x, y: x / 3.0,
    "divide by extremes": lambda m, x, y: x / 1.7e308 + (y * 1e-300) / 3e-305,
    "product": lambda m, x, y: x * y,
    "shared product": lambda m, x, y: (x + y) * (x - 0.3 * y),
    "underflow scaled up": lambda m, x, y: (x * y) * 1e300,
    "quotient": lambda m, x, y: x / y,
    "reciprocal": lambda m, x, y: 1.0 / x,
    "square": lambda m, x, y: x**2,
    "square of a sum": lambda m, x, y: m.square(x - y),
    "fifth power": lambda m, x, y: x**5,
    "abs": lambda m, x, y: abs(x),
    "sqrt": lambda m, x, y: m.sqrt(x),
    "norm": lambda m, x, y: m.sqrt(x * x + 2 * y * y),
    "dense norm": lambda m, x, y: m.sqrt(m.affine(abs(MATRIX[:1, :2]), [x * x, y * y], [0])[0]),
    "sin": lambda m, x, y: m.sin(x),
    "cos": lambda m, x, y: m.cos(x),
    "tanh": lambda m, x, y: m.tanh(x),
    "tanh's slope": lambda m, x, y: 1 - m.tanh(x + y) ** 2,
    "exp": lambda m, x, y: m.exp(x),
    "log": lambda m, x, y: m.log(x),
    "arctan": lambda m, x, y: m.arctan(x),
    "unit": lambda m, x, y: m.unit(x, y),
    "maximum": lambda m, x, y: m.maximum(x, y),
    "minimum": lambda m, x, y: m.minimum(m.sin(x), x * y),
    "clip": lambda m, x, y: m.clip(x + y, -0.5, 1.0),
    "dense": lambda m, x, y: m.affine(MATRIX[:, :3], [x, y, 0.7], MATRIX[3])[4],
    "wild dense": lambda m, x, y: m.affine(WILD[:, :5], [x, y, x, x - y, y], WILD[3])[1],
    "network": network,
    "mixture": lambda m, x, y: m.sin(x * y) * m.cos(x) / (1.3 - m.cos(y) ** 2) + abs(m.tanh(x) - y),
}


def random_boxes(rng):
    """Ordinary boxes of every width, then boxes at every magnitude, then the ends of the floats."""
    shape = (60, 2)
    centres = rng.normal(size=shape) * 2
    ordinary = centres + 10.0 ** rng.uniform(-3, 0.7, shape) * rng.uniform(-1, 1, (2, *shape))
    centres = rng.normal(size=shape) * 10.0 ** rng.uniform(-323, 307, shape)
    wild = centres * (1 + 10.0 ** rng.uniform(-18, 0.5, shape) * rng.uniform(-1, 1, (2, *shape)))
    sizes = [0.0, 5e-324, 1.5e-323, 2.3e-308, 1e-162, 1e-17, 1.0, np.pi, 1e22, 1e154, 1.7e308]
    extreme = rng.choice(sizes, (2, *shape)) * rng.choice([-1, 1], (2, *shape))
    corners = np.concatenate([ordinary, wild, extreme], axis=1)
    return np.concatenate([np.sort(corners, axis=0), corners[[0, 0], ::3]], axis=1)


def points_in(rng, low, high):
    shares = [[0, 0], [0, 1], [1, 0], [1, 1], [0.5, 0.5], *rng.random((3, 2))]
    points = [low * (1 - np.array(share)) + high * share for share in shares]
    return np.clip([*points, np.zeros(2)], low, high)


@pytest.mark.parametrize("name", OPERATIONS)
@np.errstate(all="ignore")
@mpmath.workprec(2400)  # adds any two floats exactly
def test_interval_and_form_both_hold_the_exact_value(name):
    operation, rng = OPERATIONS[name], np.random.default_rng(2)
    lows, highs = random_boxes(rng)
    lower, upper = enclose(lambda v: [operation(SYMBOLIC, *v)], lows, highs)
    program = trace(lambda v: ([], [operation(SYMBOLIC, *v)]), 2)
    table = forms.new_forms(program, 2)
    defined = np.flatnonzero(np.isfinite(upper[:, 0]))
    assert len(defined) > 60
    for row in defined:
        assert forms.evaluate(program, lows[row], highs[row], table)
        form = table[:, program.goals[0]].tolist()
        for point in points_in(rng, lows[row], highs[row]):
            exact = [mpmath.mpf(x) for x in point.tolist()]
            value = operation(EXACT, *exact)
            assert float(lower[row, 0]) <= value <= float(upper[row, 0]), (lows[row], highs[row])
            linear = mpmath.mpf(form[forms.CENTRE])
            for i, x in enumerate(exact):
                if half_width := float(table[forms.SLOPES + i, i]):
                    position = (x - float(table[forms.CENTRE, i])) / half_width
                    linear += form[forms.SLOPES + i] * position
            assert abs(value - linear) <= form[forms.RADIUS], (lows[row], highs[row])


@pytest.mark.parametrize(
    "name", sorted(set(OPERATIONS) - {"divide by extremes", "wild dense", "unit"})
)
def test_the_excess_width_is_of_second_order(name):
    centre, half = np.array([0.7, 0.4]), 1e-4
    corners = centre + half * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    values = [OPERATIONS[name](SYMBOLIC, *corner) for corner in corners]
    lower, upper = enclose(lambda v: OPERATIONS[name](SYMBOLIC, *v), centre - half, centre + half)
    assert upper[0] - lower[0] <= np.ptp(values) + 100 * half**2 * max(1, np.abs(values).max())


def test_the_maths_library_is_as_accurate_as_assumed():
    rng = np.random.default_rng(3)
    points = np.concatenate([rng.normal(size=600) * 3, 10.0 ** rng.uniform(-300, 300, 400)])
    # A point's enclosure is centred on what the kernel's own call of the library returned.
    for name in ("sin", "cos", "tanh"):
        lower, upper = enclose(getattr(np, name), points[:, None], points[:, None])
        with mpmath.workprec(200):
            exact = np.array([float(getattr(mpmath, name)(x)) for x in points.tolist()])
        unclipped = np.abs(exact) < 1 - 1e-12
        error = np.abs(0.5 * (lower + upper)[:, 0] - exact)
        allowed = 8 * np.spacing(np.abs(exact)) + 1e-300 if name == "tanh" else 2.0**-49
        assert (error <= allowed)[unclipped].all()


def test_squares_and_tanh_keep_their_ranges():
    lower, upper = enclose(lambda v: [v[0] ** 2, 1 - np.tanh(v[0]) ** 2], [-1.0], [30.0])
    assert lower[0] == 0.0
    np.testing.assert_allclose([lower, upper], [[0, 0], [900, 1]], atol=1e-10)


@pytest.mark.parametrize(
    "function",
    [
        lambda v: 1 / v[0],
        lambda v: v[0] / 0.0,
        lambda v: np.sqrt(v[0]),
        lambda v: v[0] * np.nan,
        lambda v: np.tanh(v[0] * 1e308 * 10),
        lambda v: prover.maximum(v[0], np.nan),
        lambda v: prover.minimum(np.nan, v[0]),
        lambda v: prover.affine([[np.nan]], v * 0.0),
        lambda v: prover.affine([[1.0]], v, [np.inf]),
    ],
)
@np.errstate(all="ignore")
def test_what_may_be_undefined_has_no_bounds(function):
    lower, upper = enclose(function, [-1.0], [1.0])
    assert (lower[0], upper[0]) == (-np.inf, np.inf)
