"""Stacks and states in which a step could be called safe or certified although it is not."""

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import Autoreset, MaxAndSkipObservation, TimeLimit
from rails import Doubler

from latent_envs import SafetyFilter, errors
from latent_envs.models import TwoCarModel
from latent_envs.systems import TwoCar
from latent_envs.wrappers import CertifiedSetMonitor, LatentCBFFilter, vector

CARS, STILL = "LatentTwoCar-v0", [0.0, 0.0, 0.0]


class Biased(gymnasium.Wrapper):
    def reset(self, **arguments):
        observation, info = self.env.reset(**arguments)
        return observation + 0.3, info


class DropsTheThirdAction(gymnasium.Wrapper):
    steps = 0

    def step(self, action):
        self.steps += 1
        return self.env.step(action * (self.steps != 3))


@pytest.mark.parametrize(
    ("env_id", "model", "state", "action"),
    [
        (CARS, None, [5.07, 0, -1.07, 0, 0, 0], [0.94, -1.62, -1.08]),
        ("LatentCartpole-v0", "cartpole-2d", [2.399, 0.1, 0, 0], [0.0]),
    ],
)
def test_an_unsafe_step_between_certified_states_is_not_certified(env_id, model, state, action):
    single = CertifiedSetMonitor(gymnasium.make(env_id), model)
    batch = vector.CertifiedSetMonitor(gymnasium.make_vec(env_id, 1), model)
    for env, sent in ((single, action), (batch, [action])):
        assert env.reset(options={"state": state})[1]["certified"]
        info = env.step(sent)[4]
        assert env.certificate.contains(info["state"])
        assert (info["cost"], info["certified"]) == (1.0, False)


def test_an_unsafe_start_is_not_certified():
    single = CertifiedSetMonitor(gymnasium.make("LatentCartpole-v0"), "cartpole-2d")
    batch = vector.CertifiedSetMonitor(gymnasium.make_vec("LatentCartpole-v0", 2), "cartpole-2d")
    states = [[2.45, 0, 0, 0], [2.35, 0, 0, 0]]
    assert single.certificate.contains(states).all()
    assert single.reset(options={"state": states[0]})[1]["certified"] is False
    assert batch.reset(options={"state": states})[1]["certified"].tolist() == [False, True]


def test_leave_for_a_mismatch_that_drops_no_grade_turns_off_no_check():
    env = LatentCBFFilter(Doubler(gymnasium.make(CARS)), allow_mismatch=True)
    env.reset(seed=0)
    with pytest.raises(errors.WrapperOrderError, match="changed"):
        env.step([0.1, 0.1, 0.1])


def test_a_plain_wrapper_that_changes_the_observed_state_is_caught():
    with pytest.raises(errors.WrapperOrderError, match="changed the observation"):
        LatentCBFFilter(Biased(gymnasium.make(CARS)), state_from="observation").reset()
    envs = SyncVectorEnv([lambda: Biased(gymnasium.make(CARS))])
    envs = vector.LatentCBFFilter(envs, state_from="observation")
    envs.reset(seed=0)
    with pytest.raises(errors.WrapperOrderError, match="changed the observation"):
        envs.step([STILL])


def test_an_episodes_last_action_is_checked_under_same_step_autoreset():
    makers = [lambda: DropsTheThirdAction(gymnasium.make(CARS, max_episode_steps=3))]
    envs = vector.LatentCBFFilter(SyncVectorEnv(makers, autoreset_mode=AutoresetMode.SAME_STEP))
    envs.reset(options={"state": [4.5, 0, 0, 0, 0, 0]})
    for _ in range(2):
        envs.step([STILL])
    with pytest.raises(errors.WrapperOrderError, match="changed"):
        envs.step([STILL])


def test_a_truncation_outside_autoreset_is_not_taken_for_a_reset():
    windy = gymnasium.make(CARS, disturbance=lambda state, rng: [-3.0, 0.0])
    env = CertifiedSetMonitor(LatentCBFFilter(TimeLimit(Autoreset(windy), 1)))
    env.reset(seed=0)
    env.step(STILL)
    info = env.step(STILL)[4]
    assert (info["certified"], info["conjugacy_error"]) == (False, pytest.approx(3.0))


def test_orders_that_would_hide_steps_or_resets_are_refused():
    with pytest.raises(errors.WrapperOrderError, match="Autoreset"):
        CertifiedSetMonitor(Autoreset(gymnasium.make(CARS)), on_exit="terminate")
    with pytest.raises(errors.WrapperOrderError, match="several steps"):
        CertifiedSetMonitor(MaxAndSkipObservation(LatentCBFFilter(gymnasium.make(CARS)), 2))
    ending = vector.CertifiedSetMonitor(gymnasium.make_vec(CARS, 2), on_exit="terminate")
    with pytest.raises(errors.WrapperOrderError, match="terminate"):
        vector.LatentCBFFilter(ending)


def test_no_model_certifies_the_papers_qp():
    env = CertifiedSetMonitor(LatentCBFFilter(gymnasium.make(CARS), hold="ignore"), "two-car")
    assert (env.certificate.grade, env.reset(seed=0)[1]["certified"]) == ("none", False)


def test_rounding_does_not_widen_the_two_cars_set():
    with pytest.raises(errors.NoGuaranteeError, match="B_d/α"):
        TwoCarModel.derive(alpha=1e-12)
    shield = SafetyFilter(TwoCarModel.derive(TwoCar(safe_distance=0.1)))
    state = [0.1 - 1e-9 - 3 * np.spacing(0.1), 0, 0, 0, 0, 0]
    assert shield(state, STILL).status == "uncertified"


@pytest.mark.parametrize("constant", [{"wheel_radius": 1e-200}, {"body_radius": 1e200}])
def test_constants_that_would_overflow_are_named(constant):
    with pytest.raises(errors.InvalidInputError, match=next(iter(constant))):
        gymnasium.make(CARS, **constant)
