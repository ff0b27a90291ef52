"""The shipped proof is run again here, and the prover is shown claims that are false."""

import dataclasses

import numpy as np
import pytest
from proof_attack import attack

import latent_envs
from latent_envs.errors import InvalidInputError
from latent_envs.models.linear import PolytopeBarrier, QuadraticLyapunov
from latent_envs.models.polytope import Polytope

MODEL = latent_envs.load_model("cartpole-3d")
BARRIER, LYAPUNOV = MODEL.certificates["barrier"], MODEL.certificates["lyapunov"]
KINDS = ["barrier", "lyapunov"]


def altered(kind, model_changes=None, **changes):
    """A model that claims to be proved after the changes."""
    certificate = MODEL.certificates[kind].revised(grade="proved", **changes)
    return dataclasses.replace(MODEL, **(model_changes or {})).with_certificates(certificate)


def nudged(name, index, amount):
    array = getattr(MODEL, name).copy()
    array[index] += amount
    return {name: array}


@pytest.mark.parametrize("kind", KINDS)
def test_the_shipped_certificates_are_proved(kind):
    stored = MODEL.certificates[kind]
    assert (stored.grade, stored.conditional, stored.disturbance_bound) == ("proved", False, 0.05)
    verdict = latent_envs.certify(MODEL, "proved", kind=kind)
    assert (verdict.outcome, verdict.certificate.grade) == ("proved", "proved")
    assert stored.contains(MODEL.system.start_corners).all()


def test_an_independent_attack_finds_nothing_but_comes_close():
    ratios = attack(MODEL, 20_000).values()
    assert 0.85 < min(ratios) <= max(ratios) <= 1.0
    assert max(attack(altered("barrier", gamma=BARRIER.gamma / 2), 2_000).values()) > 1.0


FACES = BARRIER.function
WEAK = {
    "system": dataclasses.replace(MODEL.system, max_force=1.5),
    "action_low": np.float32([-1.5]),
    "action_high": np.float32([1.5]),
}
FALSE = {
    "an encoder weight": lambda kind: altered(kind, nudged("encoder", (0, 3), 0.5)),
    "a dynamics weight": lambda kind: altered(kind, nudged("dynamics", (1, 0), 0.1)),
    "a halved gamma": lambda kind: altered(kind, gamma=MODEL.certificates[kind].gamma / 2),
    "an inflated level": lambda kind: altered(
        kind, invariant_level=-0.3 if kind == "barrier" else 3
    ),
    "a weaker motor": lambda kind: altered(kind, WEAK),
    "a weaker motor that the model does not know of": lambda kind: altered(
        kind, {"system": WEAK["system"]}
    ),
    "a heavier pole": lambda kind: altered(
        kind, {"system": dataclasses.replace(MODEL.system, pole_mass=0.2)}
    ),
    "a shorter track": lambda kind: altered(
        kind, {"system": dataclasses.replace(MODEL.system, position_limit=1.0)}
    ),
    "a larger disturbance": lambda kind: altered(kind, disturbance_bound=0.5),
    "a domain without the starts": lambda kind: altered(
        kind, domain=Polytope.box(-np.full(4, 0.05), np.full(4, 0.05))
    ),
    "a rate above one": lambda kind: altered(kind, rate=1.5),
}


@pytest.mark.parametrize("method", ["proved", "sampled"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fault", FALSE)
def test_a_false_certificate_is_refuted(fault, kind, method):
    verdict = latent_envs.certify(FALSE[fault](kind), method, samples=5000)
    assert (verdict.outcome, verdict.certificate.grade) == ("refuted", "assumed")


@pytest.mark.parametrize(
    "model",
    [
        altered(
            "barrier", function=PolytopeBarrier(FACES.normals, FACES.margins / 2, FACES.backup_gain)
        ),
        altered(
            "barrier", function=PolytopeBarrier(FACES.normals, FACES.margins, FACES.backup_gain / 2)
        ),
        altered(
            "barrier",
            function=PolytopeBarrier(FACES.normals / 1.1, FACES.margins, FACES.backup_gain),
        ),
        altered("lyapunov", attractive_level=0.0),
        altered("lyapunov", {"gain": MODEL.gain / 2}),
        altered("lyapunov", rate=1.0, function=QuadraticLyapunov(LYAPUNOV.function.factor, 1.0)),
    ],
)
def test_each_part_of_a_certificate_is_checked(model):
    assert latent_envs.certify(model, "proved").outcome == "refuted"


def test_a_counterexample_really_fails():
    model = FALSE["a halved gamma"]("barrier")
    state, action, push = np.split(latent_envs.certify(model, "proved").counterexample, [4, 5])
    assert model.certificate.contains(state)
    following = model.system.step(state, action, push)
    assert model.conjugacy_error(state, action, following) > model.certificate.gamma


def test_a_spent_budget_gives_unknown_and_the_boxes_left():
    for budget in ({"seconds": 0.0}, {"memory": 100.0}):
        verdict = latent_envs.certify(MODEL, "proved", kind="lyapunov", **budget)
        assert (verdict.outcome, verdict.certificate.grade) == ("unknown", "assumed")
        assert len(verdict.boxes_left) > 0


@pytest.mark.parametrize("kind", KINDS)
def test_weights_that_overflow_are_never_proved(kind):
    model = altered(kind, {"encoder": MODEL.encoder * 1e300})
    assert not latent_envs.certify(model, "proved").holds


def test_a_nan_weight_makes_no_model():
    with pytest.raises(InvalidInputError, match=r"encoder must be finite.*NaN"):
        altered("barrier", nudged("encoder", (0, 0), np.nan))


def test_a_vacuous_certificate_says_so_and_contains_nothing():
    model = altered("lyapunov", attractive_level=2.0)
    assert latent_envs.certify(model, "proved").outcome == "vacuous"
    assert not model.certificate.contains(np.zeros(4))
    assert latent_envs.SafetyFilter(model, "lyapunov")(np.zeros(4), [0.0]).status == "uncertified"


def test_the_two_cars_are_proved_by_their_derivation_only():
    cars = latent_envs.load_model("two-car")
    assert latent_envs.certify(cars).outcome == "proved"
    assert latent_envs.certify(cars, "sampled", samples=1000).outcome == "holds"
    bolder = cars.with_certificates(cars.certificate.revised(grade="proved", gamma=0.5))
    assert not latent_envs.certify(bolder, "proved").holds
    assert latent_envs.certify(bolder, "sampled", samples=1000).outcome == "refuted"
