"""The sampled check and the proof: on a model whose constants are known, and on the shipped one."""

import dataclasses
from functools import partial
from itertools import product

import numpy as np
import pytest

from latent_envs import certify, load_model
from latent_envs.errors import InvalidInputError
from latent_envs.families.neural import claims
from latent_envs.families.neural.model import Network, NeuralLyapunov
from latent_envs.models import Certificate, NeuralModel
from latent_envs.models.polytope import Polytope
from latent_envs.prover import enclose
from latent_envs.systems import Cartpole


def check(method, model, certificate, **budget):
    return certify(model.with_certificates(certificate), method, **budget)


check_sampled, check_proved = partial(check, "sampled"), partial(check, "proved")
CHECKS = [
    pytest.param(lambda *subject: check_sampled(*subject, seed=1, samples=8000), id="sampled"),
    pytest.param(lambda *subject: check_proved(*subject, seconds=600), id="proved"),
]
ROOM = {"gamma": 1.01, "lipschitz": 1.01, "rate": 1.001, "invariant_level": 0.99}


def affine(matrix, offset):
    return Network((np.array(matrix, dtype=float),), (np.array(offset, dtype=float),))


def known_constants():
    """For ``known_model``, with V = 1.1·z² on |z| ≤ 0.1 and z⁺ = (1.08 − 0.015·12)·z."""
    grid = np.array(list(product(*[np.linspace(-1, 1, 41)] * 3))) * [0.1, 0.2, 3.0]
    z, spin, force = grid.T
    states = np.stack([0 * z, 0 * z, z - spin / 4, spin], axis=1)
    following = Cartpole().step(states, force[:, None])
    gamma = np.abs(following[:, 2] + following[:, 3] / 4 - (1.08 * z - 0.015 * force)).max()
    return {
        "gamma": gamma,
        "lipschitz": 2.2 * (0.1 + gamma),
        "rate": 0.81,
        "invariant_level": 0.011,
    }


def known_model(**factors):
    """z = θ + θ̇/4, with each constant of its certificate times a factor."""
    model = NeuralModel(
        system=Cartpole(),
        action_low=np.float32([-3]),
        action_high=np.float32([3]),
        operating_state=np.zeros(4),
        operating_action=np.zeros(1),
        gain=np.array([[-12.0]]),
        encoder=affine([[0, 0, 1, 0.25]], [0.7]),
        decoder=affine(np.zeros((4, 1)), np.zeros(4)),
        dynamics=affine([[0]], [1.08]),
        inputs=affine([[0]], [-0.015]),
    )
    constants = {name: item * (ROOM | factors)[name] for name, item in known_constants().items()}
    reach, region = np.array([1.0, 1.0, 0.2, 0.2]), Polytope.box(np.array([-0.1]), np.array([0.1]))
    certificate = Certificate(
        kind="lyapunov",
        grade="assumed",
        function=NeuralLyapunov(network=affine([[1]], [0]), floor=0.1, region=region),
        attractive_level=constants["lipschitz"] * constants["gamma"] / (1 - constants["rate"]),
        domain=Polytope.box(-reach, reach),
        conditional=True,
        **constants,
    )
    return model, certificate


def test_the_search_finds_the_known_constants():
    verdict = check_sampled(*known_model(), seed=0, samples=8000)
    assert (verdict.outcome, verdict.certificate.grade) == ("holds", "sampled")
    for name, expected in known_constants().items():
        assert verdict.figures[name] == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize(
    ("name", "factor"),
    [("gamma", 0.97), ("lipschitz", 0.99), ("rate", 0.99), ("invariant_level", 1.01)],
)
def test_a_constant_that_is_slightly_false_is_refuted(check, name, factor):
    model, certificate = known_model(**{name: factor})
    verdict = check(model, certificate.revised(grade="proved"))
    assert (verdict.outcome, verdict.certificate.grade) == ("refuted", "assumed")
    assert name in verdict.reason
    if name == "gamma":
        state, action = np.split(verdict.counterexample, [4])
        following = Cartpole().step(state, action)
        assert model.conjugacy_error(state, action, following) > certificate.gamma


@pytest.mark.parametrize("check", CHECKS)
def test_an_understated_attractive_level_is_refuted_and_a_large_one_is_vacuous(check):
    model, certificate = known_model()
    low = certificate.revised(attractive_level=0.9 * certificate.attractive_level)
    assert check(model, low).outcome == "refuted"
    verdict = check(*known_model(lipschitz=100.0))
    assert verdict.outcome == "vacuous"
    assert not verdict.holds
    assert verdict.certificate.grade != "proved"


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize(
    "changes", [{"conditional": False}, {"disturbance_bound": 0.1}, {"domain": None}]
)
def test_a_claim_that_the_checks_do_not_cover_is_refused(check, changes):
    model, certificate = known_model()
    with pytest.raises(InvalidInputError):
        check(model, certificate.revised(**changes))


def test_a_proof_out_of_time_is_unknown():
    model = load_model("cartpole-2d")
    verdict = check_proved(model, model.certificate, seconds=0)
    assert (verdict.outcome, verdict.certificate.grade) == ("unknown", "assumed")
    assert len(verdict.boxes_left)


def test_the_provers_formulas_enclose_the_model():
    model = load_model("cartpole-2d")
    function = model.certificate.function
    points = np.random.default_rng(0).uniform(-1, 1, (20, 5)) * [5, 1, 0.2, 0.5, 3]

    def formulas(point):
        z = claims.encode(model, point[:4])
        after = claims.latent_step(model, z, point[4:])
        return [*after, claims.value(function, z), *claims.gradient(function, z)]

    low, high = enclose(formulas, points, points)
    z = model.encode(points[:, :4])
    floats = np.c_[model.step_rows(z, points[:, 4:]), function(z), function.gradient(z)]
    assert ((low <= floats) & (floats <= high)).all()
    # The proof assumes that float64 gets V to within 1e-9.
    assert (high - low)[:, :3].max() < 1e-9


@pytest.mark.slow
def test_the_shipped_certificate_is_proved_on_its_domain():
    model = load_model("cartpole-2d")
    stored = model.certificate
    verdict = check_proved(model, stored, seconds=3000)
    proved = verdict.certificate
    assert (verdict.outcome, proved.grade, proved.conditional) == ("proved", "proved", True)
    needed = (proved.lipschitz * proved.gamma + verdict.figures["delta"]) / (1 - proved.rate)
    assert stored.attractive_level < needed <= proved.attractive_level < proved.invariant_level


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.slow
def test_the_shipped_model_fails_on_a_heavier_cart(check):
    model = load_model("cartpole-2d")
    heavier = dataclasses.replace(model, system=Cartpole(cart_mass=0.6))
    # Loose constants for V leave the proof little to do before it comes to γ.
    loose = model.certificate.revised(
        lipschitz=4.0, rate=0.96, attractive_level=1.0, invariant_level=1.1
    )
    verdict = check(heavier, loose)
    assert verdict.outcome == "refuted"
    assert verdict.reason.startswith("gamma")


@pytest.mark.parametrize("check", [check_sampled, check_proved])
def test_a_motor_weaker_than_the_models_action_box_is_refused(check):
    model, certificate = known_model()
    with pytest.raises(InvalidInputError, match="beyond its system's limit"):
        check(dataclasses.replace(model, system=Cartpole(max_force=0.01)), certificate)
