import inspect

import gymnasium
import numpy as np
import pytest
import torch
from function_models import integrator, wall
from gymnasium.spaces import Box, Discrete

from latent_envs import LatentModel, SafetyFilter, load_model
from latent_envs.errors import InvalidInputError, ModelMismatchError, NoGuaranteeError
from latent_envs.wrappers import LatentCBFFilter


def test_help_describes_every_argument():
    names = inspect.signature(LatentModel.from_functions).parameters
    assert "barriers" in names
    assert [name for name in names if f" {name}: " not in LatentModel.from_functions.__doc__] == []


def test_the_certificates_carry_the_given_constants():
    model = integrator(
        wall, lyapunov=lambda z: z @ z, gamma=0.01, lipschitz=2.0, rho=0.8, lyapunov_lipschitz=4.0
    )
    barrier, lyapunov = model.certificate, model.certificates["lyapunov"]
    assert (barrier.kind, barrier.grade, barrier.rate) == ("barrier", "assumed", 0.1)
    assert (barrier.gamma, barrier.lipschitz, barrier.value([0.25])) == (0.01, 2.0, 0.75)
    assert lyapunov.attractive_level == pytest.approx(4.0 * 0.01 / 0.2)
    flowing = integrator(time="continuous", lyapunov=lambda z: z @ z, gamma=0.01, rho=0.5)
    assert flowing.certificate.attractive_level == pytest.approx(0.01 / 0.5)


def test_a_continuous_model_predicts_the_held_step():
    model = integrator(wall, time="continuous", drift=lambda z: -2.0 * z)
    exact = 0.5 + (3.0 - 0.5) * np.exp(-0.2)
    assert model.predict([3.0], [1.0]) == pytest.approx([exact], abs=1e-8)
    assert model.conjugacy_error([3.0], [1.0], [exact + 0.01]) == pytest.approx(0.1, abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"encode": lambda x: np.eye(2)}, r"encode must return shape.*\(2, 2\)"),
        ({"encode": None}, "encode must be a function"),
        ({"drift": lambda z: [1.0, 2.0]}, r"drift must return shape \(1,\)"),
        ({"drift": lambda z: z * np.nan}, "drift must be finite"),
        ({"drift": lambda z: None}, "drift must hold real numbers"),
        ({"input_matrix": lambda z: z}, r"input_matrix must return shape \(1, 1\)"),
        ({"context": lambda x: 1.0}, "drift failed.*TypeError"),
        ({"barriers": [wall, lambda z: [1.0, 2.0]]}, r"barriers\[1\] must return one number"),
        ({"barriers": [lambda z: z[3]]}, r"barriers\[0\] failed.*IndexError"),
        ({"barriers": lambda z: np.nan}, "barrier function is NaN"),
        ({"barriers": [lambda z: z[0] < 1.0]}, r"barriers\[0\].*not true or false"),
        ({"barriers": None}, "at least one of barriers and lyapunov"),
        ({"lyapunov": lambda z: -1.0}, "lyapunov must not be negative"),
        ({"action_space": Discrete(2)}, "Box"),
        ({"action_space": Box(-np.inf, np.inf, (1,))}, "finite bounds"),
        ({"alpha": 0.0}, "alpha must be above 0"),
        ({"gamma": -1.0}, "gamma must be at least 0"),
        ({"lipschitz": np.nan}, "lipschitz must be a finite number"),
        ({"time": "hybrid"}, "time must be one of"),
        ({"time": "continuous", "dt": None}, "needs dt"),
        ({"time": None, "dt": 0.1}, 'time="continuous"'),
        ({"state_from": "sensor"}, "state_from"),
    ],
)
def test_a_wrong_part_is_named_at_construction(changes, message):
    with pytest.raises(InvalidInputError, match=message):
        integrator(wall, example_state=[0.5], **changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"alpha": 1.5}, "α ≤ 1"),
        ({"time": "continuous", "alpha": 11.0}, "α·dt ≤ 1"),
        ({"lyapunov": abs, "rho": 1.0}, "ρ < 1"),
        ({"lyapunov": abs, "rho": 0.0, "time": "continuous"}, "ρ > 0"),
    ],
)
def test_rates_without_a_guarantee_are_refused(changes, message):
    with pytest.raises(NoGuaranteeError, match=message):
        integrator(wall, **changes)


def test_functions_that_edit_their_argument_change_nothing():
    def barrier(z):
        z -= 1.0
        return -z[0]

    state = np.array([0.9])
    assert SafetyFilter(integrator(barrier))(state, [1.0]).action == pytest.approx([0.1], abs=1e-6)
    assert state == [0.9]


def test_a_torch_module_is_left_as_it_was_and_later_training_changes_nothing():
    layer = torch.nn.Linear(1, 1)
    model = integrator(wall, encode=layer)
    expected = layer.weight.item() * 0.3 + layer.bias.item()
    assert (layer.training, layer.weight.dtype) == (True, torch.float32)
    torch.nn.init.constant_(layer.bias, 100.0)
    assert model.encode([0.3]) == pytest.approx([expected], abs=1e-15)


def test_another_models_encoder_can_be_a_part():
    model = integrator(wall, size=3, encode=load_model("two-car").encode)
    assert model.encode([5.0, 1.0, 0.5, 2.0, 3.0, 0.0]).tolist() == [3.0, -2.0, 0.5]


def test_a_model_for_another_hold_time_is_refused():
    env = gymnasium.make("LatentTwoCar-v0", dt=0.05)
    parts = {"size": 3, "encode": lambda x: x[:3], "action_space": env.action_space}
    with pytest.raises(ModelMismatchError, match=r"dt is 0\.05, the model's 0\.1"):
        LatentCBFFilter(env, integrator(wall, time="continuous", **parts))


def test_saving_is_refused_and_writes_nothing(tmp_path):
    with pytest.raises(InvalidInputError, match="cannot be saved"):
        integrator(lambda z: np.floor(z[0])).save(tmp_path / "model.safetensors")
    assert list(tmp_path.iterdir()) == []


def test_a_function_cannot_change_the_context_for_the_next():
    def drift(z, context):
        context *= 0.0
        return z

    model = integrator(
        wall, context=lambda x: np.ones(1), drift=drift, input_matrix=lambda z, c: [0.1 * c]
    )
    assert SafetyFilter(model)([0.9], [1.0]).action == pytest.approx([0.1], abs=1e-5)


def test_a_masked_value_is_not_safe():
    model = integrator(lambda z: np.ma.sqrt(0.95 - z[0]))
    assert not model.certificate.contains([2.0])


def test_an_infinite_barrier_holds():
    shield = SafetyFilter(integrator(wall, lambda z: np.inf))
    assert shield([0.0], [0.5]).status == "passed"
    assert shield([0.9], [1.0]).action == pytest.approx([0.1], abs=1e-5)


def test_a_negative_lyapunov_function_is_refused_where_it_shows():
    shield = SafetyFilter(integrator(lyapunov=lambda z: z[0]), "lyapunov")
    with pytest.raises(InvalidInputError, match="must not be negative"):
        shield([-5.0], [-1.0])
