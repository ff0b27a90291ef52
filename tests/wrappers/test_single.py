"""What each single wrapper adds."""

import warnings

import gymnasium
import numpy as np
import pytest
from rails import Rail, rail_model

from latent_envs import errors, wrappers

CARS = "LatentTwoCar-v0"


def test_the_penalty_is_charged_for_interventions_only():
    env = wrappers.LatentCBFFilter(Rail(), rail_model(), penalty=0.25)
    env.reset()
    assert [env.step([action])[1] for action in (1.0, -1.0)] == [0.75, 1.0]


@pytest.mark.parametrize("wrapper", [wrappers.LatentCBFFilter, wrappers.CertifiedSetMonitor])
@pytest.mark.parametrize("action", [[np.nan], [np.inf], [0.0, 0.0]])
def test_a_bad_action_takes_no_step(wrapper, action):
    env = wrapper(Rail(), rail_model())
    env.reset()
    with pytest.raises(errors.InvalidInputError, match="action"):
        env.step(action)
    assert env.unwrapped.steps_ever == 0


def test_each_way_of_reporting_an_exit():
    def monitor(on_exit):
        env = wrappers.CertifiedSetMonitor(Rail(0.0, drift=0.05), rail_model(), on_exit=on_exit)
        env.reset()
        return env

    assert not monitor("info").step([0.0])[2]
    assert monitor("terminate").step([0.0])[2]
    with pytest.raises(errors.CertificateExitError, match="above γ"):
        monitor("raise").step([0.0])
    env = monitor("warn")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        env.step([0.0])
        env.step([0.0])
    assert [item.category for item in caught] == [errors.CertificateExitWarning]


def test_the_latent_observation_is_the_offset_and_heading_then_the_extra():
    env = wrappers.LatentObservation(gymnasium.make(CARS), extra=lambda state: state[3])
    observation, _ = env.reset(options={"state": [7, 3, 0.5, 1, 2, 0]})
    assert observation.tolist() == [6, 1, 0.5, 1]
    assert observation in env.observation_space


@pytest.mark.parametrize("heading", [0.0, 2.0])
def test_planar_velocity_moves_car_one_in_the_world_frame(heading):
    env = wrappers.PlanarVelocity(gymnasium.make(CARS, disturbance="none"), max_speed=10.0)
    env.reset(options={"state": [9, 0, heading, 0, 0, 0]})
    np.testing.assert_allclose(env.step([0.5, -7.0])[0][:3], [9.1, -0.2, heading], atol=1e-6)
    with pytest.raises(errors.InvalidInputError, match="NaN"):
        env.step([np.nan, 0.0])


def test_planar_observation():
    env = wrappers.PlanarObservation(gymnasium.make(CARS))
    observation, _ = env.reset(options={"state": [3, 4, 1, 3, -2, np.pi / 2]})
    np.testing.assert_allclose(observation, [3, 4, 3 / 6, 4 / 6, 0, 6, 6, 0, 1], atol=1e-12)
    with pytest.raises(errors.InvalidInputError, match=CARS):
        wrappers.PlanarObservation(gymnasium.make("LatentCartpole-v0"))


def test_six_values_put_the_cost_third():
    env = wrappers.SafetyGymnasiumStep(Rail(0.85))
    env.reset()
    assert [env.step([1.0])[1:5] for _ in range(3)] == [
        (1.0, 0.0, False, False),
        (1.0, 1.0, False, False),
        (1.0, 1.0, False, True),
    ]


def test_six_values_never_invent_a_cost():
    single = wrappers.SafetyGymnasiumStep(gymnasium.make("Pendulum-v1"))
    batched = wrappers.vector.SafetyGymnasiumStep(gymnasium.make_vec("Pendulum-v1", 2))
    for env in (single, batched):
        env.reset()
        with pytest.raises(errors.InvalidInputError, match="cost"):
            env.step(env.action_space.sample())
