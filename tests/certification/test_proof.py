"""The shipped proof is run again here, and the prover is shown claims that are false."""

import dataclasses

import gymnasium
import numpy as np
import pytest
from proof_attack import attack

import latent_envs
from latent_envs.errors import InvalidInputError, ModelMismatchError
from latent_envs.families.linear.model import PolytopeBarrier, QuadraticLyapunov
from latent_envs.models.polytope import Polytope
from latent_envs.wrappers import LatentCBFFilter

pytestmark = pytest.mark.slow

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
INFLATED = {
    "barrier": {"invariant_level": -0.3, "attractive_level": -0.3},
    "lyapunov": {"invariant_level": 3.0},
}
FALSE = {
    "an encoder weight": lambda kind: altered(kind, nudged("encoder", (0, 3), 0.5)),
    "a dynamics weight": lambda kind: altered(kind, nudged("dynamics", (1, 0), 0.1)),
    "a halved gamma": lambda kind: altered(kind, gamma=MODEL.certificates[kind].gamma / 2),
    "an inflated level": lambda kind: altered(kind, lipschitz=10.0, **INFLATED[kind]),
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
    "a halved slope": lambda kind: altered(kind, lipschitz=MODEL.certificates[kind].lipschitz / 2),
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
        altered("barrier", attractive_level=0.5),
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


def test_no_argument_about_the_true_system_is_ignored():
    with pytest.raises(ModelMismatchError):
        latent_envs.certify(MODEL, env=gymnasium.make("LatentCartpole-v0", pole_mass=2.0))
    with pytest.raises(InvalidInputError, match="own safe set"):
        latent_envs.certify(MODEL, "proved", safe="0:-0.2:0.2")
    assert not latent_envs.certify(MODEL, "sampled", safe="0:-0.2:0.2", samples=2000).holds


def test_an_environment_or_a_wider_safe_set_does_not_replace_the_models_own_claims():
    bold, short = (FALSE[name]("barrier") for name in ("a larger disturbance", "a shorter track"))
    assert not latent_envs.certify(bold, "sampled", env="LatentCartpole-v0", samples=2000).holds
    options = {"policy": lambda state: [3.0], "episodes": 19, "safe": "0:-99:99"}
    assert not latent_envs.certify(short, "conformal", **options).holds


def test_a_verdict_grades_only_what_it_checked():
    verdict, heavy = latent_envs.certify(MODEL, "proved"), FALSE["a heavier pole"]("barrier")
    with pytest.raises(ModelMismatchError, match="another model"):
        verdict.apply_to(heavy)
    with pytest.raises(ModelMismatchError, match="hash"):
        heavy.with_certificates(verdict.certificate)
    vacuous = altered("lyapunov", attractive_level=2.0)
    assert latent_envs.certify(vacuous).apply_to(vacuous).certificate.grade == "assumed"


def test_a_model_with_more_inputs_than_its_system_is_refused():
    changes = {
        name: np.append(getattr(MODEL, name), np.float32(0))
        for name in ("action_low", "action_high", "operating_action")
    }
    changes |= {"gain": np.tile(MODEL.gain, (2, 1)), "inputs": np.tile(MODEL.inputs, 2)}
    with pytest.raises(InvalidInputError, match="sizes"):
        latent_envs.certify(altered("barrier", changes, disturbance_bound=100.0), "proved")


def test_wrappers_hold_the_environment_to_the_certificates_own_disturbance():
    windy = altered("barrier", {"system": dataclasses.replace(MODEL.system, disturbance_bound=6.0)})
    env = gymnasium.make("LatentCartpole-v0", disturbance="random", disturbance_bound=6.0)
    with pytest.raises(ModelMismatchError, match=r"covers 0\.05"):
        LatentCBFFilter(env, windy)
