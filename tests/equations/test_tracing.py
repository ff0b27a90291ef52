import math

import numpy as np
import pytest
from traced_functions import FUNCTIONS, POINTS, graph_of

from latent_envs.errors import InvalidInputError, TracingError
from latent_envs.prover import enclose
from latent_envs.tracing.calculus import jacobian
from latent_envs.tracing.graph import Graph, require_graph
from latent_envs.tracing.rebinding import traceable
from latent_envs.tracing.symbolic import on_symbols
from latent_envs.tracing.terms import record

each_function = pytest.mark.parametrize("name", FUNCTIONS)


@each_function
def test_a_graph_gives_what_its_function_gives(name):
    expected = [np.ravel(FUNCTIONS[name](point.copy())) for point in POINTS]
    assert graph_of(name)(POINTS) == pytest.approx(np.array(expected), rel=1e-12, abs=1e-14)


@each_function
def test_slopes_match_central_differences(name):
    function, steps = FUNCTIONS[name], 1e-6 * np.eye(3)
    for point, slopes in zip(POINTS, jacobian(graph_of(name), 3)(POINTS), strict=True):
        rises = [np.ravel(function(point + s)) - np.ravel(function(point - s)) for s in steps]
        assert slopes == pytest.approx(np.transpose(rises).ravel() / 2e-6, rel=1e-5, abs=1e-6)


@pytest.mark.slow
@each_function
@pytest.mark.parametrize("width", [0.0, 1e-3, 0.15])
def test_the_provers_bounds_hold_values_and_slopes(name, width):
    rng = np.random.default_rng(0)
    for graph in (graph_of(name), jacobian(graph_of(name), 3)):
        low, high = enclose(lambda v, g=graph: on_symbols(g, v), POINTS - width, POINTS + width)
        assert width > 1e-3 or np.median(high - low) <= 1e-9 + 100 * width
        for _ in range(40):
            values = graph(POINTS + width * np.clip(rng.uniform(-2, 2, POINTS.shape), -1, 1))
            assert ((low <= values) & (values <= high)).all()


def swallows_the_refusal(x):
    try:
        return 1.0 if x[0] > 0.0 else 2.0
    except Exception:
        return 0.0


def falls_back(x):
    try:
        return math.erf(x[0])
    except Exception:
        return 0.0


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: np.sign(x), "np.sign"),
        (lambda x: np.floor(x[0]), "np.floor"),
        (lambda x: x[0] % 2.0, "%"),
        (lambda x: np.where(x > 0, x, 0.0), "comparison"),
        (lambda x: x[0] if x[1] < 0 else 0.0, "comparison"),
        (swallows_the_refusal, "comparison"),
        (lambda x: np.interp(x[0], [0, 1], [0, 1]), "np.interp"),
        (lambda x: np.linalg.eigvals(np.diag(x)), "np.eigvals"),
        (lambda x: math.erf(x[0]), "math.erf"),
        (lambda x: np.array(x, dtype=np.float32), "float32"),
        (falls_back, "math.erf"),
        (lambda x: np.add(x, 1.0, dtype=np.float32), "float32"),
        (lambda x: x[5], "IndexError"),
    ],
)
def test_what_cannot_be_traced_is_named(function, message):
    with pytest.raises(TracingError, match=f"f cannot be traced.*{message}"):
        record(traceable(function, "f"), 3)


@pytest.mark.parametrize(
    ("nodes", "outputs"),
    [
        ((("__import__", 0),), (1,)),
        ((("add", 0),), (1,)),
        ((("sin", 1),), (1,)),
        ((("sin", -1),), (1,)),
        ((("sin", 0.0),), (1,)),
        ((("number", math.nan),), (1,)),
        ((("number", "1"),), (1,)),
        (((),), (1,)),
        ((7,), (1,)),
        ((), (1,)),
        (None, (0,)),
    ],
)
def test_a_damaged_graph_is_refused(nodes, outputs):
    with pytest.raises(InvalidInputError, match="equation"):
        Graph(1, nodes, outputs)


def test_size_and_depth_are_limited():
    with pytest.raises(InvalidInputError, match="2,001 operations deep"):
        require_graph(Graph(1, tuple(("sin", i) for i in range(2001)), (1,)), "f", 1, 1)
    with pytest.raises(InvalidInputError, match="too large, with 20,001"):
        require_graph(Graph(1, (("sin", 0),) * 20_001, (1,)), "f", 1, 1)
