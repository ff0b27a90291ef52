"""Any order of single wrappers protects as well, or is refused."""

from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers as gym_wrappers
from rails import Doubler, Rail, rail_model

from latent_envs import errors
from latent_envs.wrappers import (
    CertifiedSetMonitor,
    LatentCBFFilter,
    LatentObservation,
    PlanarObservation,
    PlanarVelocity,
    SafetyGymnasiumStep,
)

CARS = "LatentTwoCar-v0"
rescaled = partial(gym_wrappers.RescaleAction, min_action=np.float32(0), max_action=np.float32(1))


@pytest.mark.parametrize("wrapper", [LatentCBFFilter, CertifiedSetMonitor])
@pytest.mark.parametrize(
    ("inner", "name"),
    [
        (gym_wrappers.NormalizeObservation, "NormalizeObservation"),
        (rescaled, "RescaleAction"),
        (partial(gym_wrappers.StickyAction, repeat_action_probability=0.5), "StickyAction"),
        (partial(gym_wrappers.DelayObservation, delay=1), "DelayObservation"),
        (partial(gym_wrappers.MaxAndSkipObservation, skip=2), "MaxAndSkip"),
        (SafetyGymnasiumStep, "six values"),
    ],
)
def test_a_wrapper_that_hides_states_or_actions_is_named(wrapper, inner, name):
    with pytest.raises(errors.WrapperOrderError, match=name):
        wrapper(inner(Rail()), rail_model())


@pytest.mark.parametrize(
    "stack",
    [
        lambda env: LatentCBFFilter(gym_wrappers.NormalizeObservation(env)),
        lambda env: LatentCBFFilter(gym_wrappers.ClipAction(LatentObservation(env))),
        lambda env: LatentCBFFilter(CertifiedSetMonitor(PlanarObservation(env))),
        lambda env: gym_wrappers.NormalizeObservation(LatentCBFFilter(env)),
    ],
)
def test_harmless_orders_give_the_same_true_states(stack):
    env, plain = stack(gymnasium.make(CARS)), LatentCBFFilter(gymnasium.make(CARS))
    env.reset(seed=0)
    plain.reset(seed=0)
    for action in np.random.default_rng(0).uniform(-5, 5, (50, 3)).astype(np.float32):
        info = env.step(action)[4]
        np.testing.assert_array_equal(info["state"], plain.step(action)[4]["state"])
    assert info["episode_interventions"] > 0


def test_rescaling_outside_the_filter_is_filtered():
    env = rescaled(LatentCBFFilter(Rail(), rail_model()))
    env.reset()
    assert env.step(np.ones(1, np.float32))[4]["applied_action"] == pytest.approx(0.1, abs=1e-5)


def test_an_unknown_wrapper_that_changes_the_action_is_caught():
    env = LatentCBFFilter(Doubler(gymnasium.make(CARS)))
    env.reset(seed=0)
    with pytest.raises(errors.WrapperOrderError, match="changed"):
        env.step([0.1, 0.1, 0.1])


def test_a_reset_around_the_filter_is_caught():
    env = LatentCBFFilter(gymnasium.make(CARS))
    env.reset(seed=0)
    env.unwrapped.reset(seed=1)
    with pytest.raises(errors.ResetNeededError, match="around"):
        env.step([0, 0, 0])


def test_an_action_that_autoreset_ignores_cannot_be_infeasible():
    rail = Rail(drift=2.0)
    env = LatentCBFFilter(gym_wrappers.Autoreset(rail), rail_model(), on_infeasible="raise")
    env.reset()
    rail.steps = 2
    assert env.step([0.0])[3]
    assert env.step([0.0])[0] == 0.9


def test_planar_velocity_goes_outside_a_filter_and_inside_other_action_wrappers():
    with pytest.raises(errors.WrapperOrderError, match="PlanarVelocity"):
        LatentCBFFilter(PlanarVelocity(gymnasium.make(CARS)))
    with pytest.raises(errors.WrapperOrderError, match="RescaleAction"):
        PlanarVelocity(rescaled(gymnasium.make(CARS)))
