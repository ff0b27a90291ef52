import numpy as np
import pytest
from two_car_reference import integrate, states_at, wheel_map

from latent_envs import load_model
from latent_envs.errors import InvalidInputError, NoGuaranteeError
from latent_envs.models import TwoCarModel
from latent_envs.systems import Cartpole, TwoCar


def test_the_derived_certificate():
    certificate = load_model("two-car").certificate
    assert (certificate.grade, certificate.gamma, certificate.lipschitz) == ("proved", 1.0, 1.0)
    assert (certificate.rate, certificate.invariant_level) == (2.0, -0.5)
    assert certificate.value([4.0, 6.0, 0.0, 1.0, 2.0, 0.0]) == 0.0
    inside = certificate.contains([[x, 0, 0, 0, 0, 0] for x in (4.5, 4.5 - 1e-8, np.nan)])
    assert inside.tolist() == [True, False, False]


def test_other_constants_derive_it_again_and_survive_a_file(tmp_path):
    model = TwoCarModel.derive(alpha=4.0).rederived(TwoCar(disturbance_bound=3, safe_distance=2))
    model.save(tmp_path / "cars.safetensors")
    certificate = load_model(tmp_path / "cars.safetensors").certificate
    assert (certificate.gamma, certificate.invariant_level) == (3.0, -0.75)
    assert certificate.value([2.75, 0, 0, 0, 0, 0]) == 0.0


@pytest.mark.parametrize(
    ("constants", "message"),
    [
        ({"dt": 0.51}, "α·dt ≤ 1"),
        ({"max_input": 0.04}, r"B_u ≥ r·\(other_speed \+ B_d\)"),
        ({"disturbance_bound": 250.0}, "B_u ≥"),
        ({"other_speed": 1e5, "max_input": 1e4}, "float32"),
    ],
)
def test_constants_without_a_guarantee_are_refused(constants, message):
    with pytest.raises(NoGuaranteeError, match=message):
        TwoCarModel.derive(TwoCar(**constants))


def test_another_system_is_refused():
    with pytest.raises(InvalidInputError, match="TwoCar"):
        TwoCarModel.derive(Cartpole())


def test_the_model_error_is_the_disturbance():
    model, cars, rng = load_model("two-car"), TwoCar(), np.random.default_rng(0)
    states, actions = states_at(rng, np.full(50, 9.0)), rng.uniform(-5.0, 5.0, (50, 3))
    following, _ = integrate(cars, states, actions, push=0.3 - 0.4j, pull=0.0)
    assert model.conjugacy_error(states, actions, following) == pytest.approx(0.5, abs=1e-6)


def test_the_affine_terms_are_the_equations_of_motion():
    state = np.array([[9.0, 0.0, np.pi / 2, 0.0, 0.0, np.pi]])
    (drift,), (inputs,) = load_model("two-car").affine_terms(state)
    assert drift == pytest.approx([1.0, 0.0, 0.0])
    assert inputs == pytest.approx([[0, -1, 0], [1, 0, 0], [0, 0, 1]] @ wheel_map(TwoCar()))
