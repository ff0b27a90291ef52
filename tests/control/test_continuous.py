import numpy as np
import pytest
from function_models import integrator, wall
from gymnasium.spaces import Box

from latent_envs.control import argmin_action, sontag_action
from latent_envs.errors import InvalidInputError


def plant(**changes):
    return integrator(time="continuous", **{"lyapunov": lambda z: 0.5 * z @ z} | changes)


@pytest.mark.parametrize("pole", [1.0, 0.0, -3.0])
def test_sontag_on_a_scalar_system_is_lqr(pole):
    states = np.array([[-2.0], [0.0], [1e-3], [0.3]])
    actions = sontag_action(plant(drift=lambda z: pole * z), states, clip=False)
    assert actions == pytest.approx(-(pole + np.hypot(pole, 1.0)) * states, rel=1e-7)


def test_sontag_gives_its_rate_of_decrease_on_a_nonlinear_system():
    def drift(z):
        return np.array([z[1], np.sin(z[0])])

    def inputs(z):
        return np.array([[1.0, 0.0], [z[0], 2.0]])

    model = plant(size=2, encode=lambda x: x[:2], drift=drift, input_matrix=inputs)
    for state in np.random.default_rng(0).normal(size=(20, 3)):
        z = state[:2]
        rate = z @ (drift(z) + inputs(z) @ sontag_action(model, state, clip=False))
        assert rate == pytest.approx(-np.hypot(z @ drift(z), np.sum((z @ inputs(z)) ** 2)))


def test_sontag_keeps_its_precision_where_the_drift_does_the_work():
    action = sontag_action(plant(drift=lambda z: -1e9 * z), [1.0])
    assert action == pytest.approx([-0.5e-9], rel=1e-6, abs=0.0)


def test_sontag_is_clipped_to_the_box():
    assert sontag_action(plant(), [5.0]) == [-1.0]


def test_argmin_picks_the_best_corner_and_rests_an_idle_input():
    box = Box(np.float32([-1.0, 0.0, 0.5]), np.float32([3.0, 2.0, 1.0]))
    model = plant(size=3, action_space=box)
    actions = argmin_action(model, [[1.0, -1.0, 1.0], [-1.0, 1.0, -1.0], [0.0, 0.0, 0.0]])
    assert actions.tolist() == [[-1.0, 2.0, 0.5], [3.0, 0.0, 1.0], [0.0, 0.0, 0.5]]


@pytest.mark.parametrize("controller", [sontag_action, argmin_action])
def test_what_the_controllers_refuse(controller):
    with pytest.raises(InvalidInputError, match="continuous-time"):
        controller(integrator(lyapunov=lambda z: z @ z), [1.0])
    with pytest.raises(InvalidInputError, match="no 'lyapunov' certificate"):
        controller(integrator(wall, time="continuous"), [1.0])
    with pytest.raises(InvalidInputError, match="NaN"):
        controller(plant(), [np.nan])
    with pytest.raises(InvalidInputError, match="gradient"):
        controller(plant(lyapunov=lambda z: np.nan), [1.0])
    assert controller(plant(), np.empty((0, 1))).shape == (0, 1)
