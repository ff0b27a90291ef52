"""Every caller gives the same answer to whether a model covers an environment."""

import json
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from commands import run_command
from corridors import Corridor, halved
from function_models import integrator, wall
from gymnasium import wrappers as gym_wrappers
from gymnasium.vector import SyncVectorEnv
from rails import Doubler

import latent_envs
from latent_envs import certify, errors, train
from latent_envs.envs import LatentCartpoleEnv
from latent_envs.models import TwoCarModel
from latent_envs.systems import TwoCar
from latent_envs.tasks.constants import values_of
from latent_envs.tasks.stack import Stack
from latent_envs.wrappers import CertifiedSetMonitor, LatentCBFFilter, vector

POLE, CARS = "LatentCartpole-v0", "LatentTwoCar-v0"
OLD = Path(__file__).parents[1] / "models" / "files" / "own-version-1.safetensors"
REFUSALS = (errors.ModelMismatchError, errors.WrapperOrderError)
quickly = partial(train, env_steps=2000)


@pytest.fixture(scope="module")
def model():
    return quickly("Corridor-v0")


def answers(make, model):
    """The grade that each caller gives, or what it raises."""
    callers = [
        lambda: LatentCBFFilter(make(), model),
        lambda: CertifiedSetMonitor(make(), model),
        lambda: vector.LatentCBFFilter(SyncVectorEnv([make]), model),
        lambda: certify(model, env=make(), samples=100),
    ]
    found = set()
    for caller in callers:
        try:
            found.add(caller().certificate.grade)
        except REFUSALS as error:
            found.add(type(error))
    return found


def edited(env, **attributes):
    vars(env.unwrapped).update(attributes)
    return env


class Shifted(gymnasium.Wrapper):
    """Takes 1 from x in both the observation and info["state"], from its ``first`` step on."""

    def __init__(self, env, first=0):
        super().__init__(env)
        self.first = first

    def shift(self, observation, *others):
        self.first -= 1
        for state in (observation, others[-1]["state"]):
            state[0] -= self.first < 0
        return observation, *others

    def reset(self, **arguments):
        return self.shift(*self.env.reset(**arguments))

    def step(self, action):
        return self.shift(*self.env.step(action))


class Logged(gymnasium.Wrapper):
    def step(self, action):
        return self.env.step(action)


class Heavier(LatentCartpoleEnv):
    def transition(self, parameters, state, action, push, following):
        return super().transition(parameters, state, action / 2, push, following)


@pytest.mark.parametrize(
    ("make", "answer"),
    [
        (lambda: gymnasium.make("Corridor-v0", width=1.0), "sampled"),
        (lambda: gym_wrappers.NormalizeReward(gymnasium.make("Corridor-v0")), "sampled"),
        (lambda: gym_wrappers.ClipAction(gymnasium.make("Corridor-v0")), "sampled"),
        (lambda: gymnasium.make("Corridor-v0", width=0.3), errors.ModelMismatchError),
        (lambda: halved(gymnasium.make("Corridor-v0")), errors.WrapperOrderError),
    ],
)
def test_an_environment_of_ones_own(model, make, answer):
    assert answers(make, model) == {answer}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "answer"),
    [
        (lambda: gymnasium.make(POLE, disturbance="random", disturbance_bound=0.02), "proved"),
        (lambda: gymnasium.make(POLE, disturbance_bound=9.0, goal=1.0), "proved"),
        (lambda: Logged(gymnasium.make(POLE)), "proved"),
        (
            lambda: gymnasium.make(POLE, disturbance="random", disturbance_bound=0.06),
            errors.ModelMismatchError,
        ),
        (Heavier, errors.ModelMismatchError),
        (lambda: halved(gymnasium.make(POLE)), errors.WrapperOrderError),
    ],
)
def test_a_proved_system(make, answer):
    assert answers(make, "cartpole-3d") == {answer}


@pytest.mark.parametrize("wrapper", [Doubler, Shifted, partial(Shifted, first=200)])
def test_a_proof_is_refused_through_a_plain_wrapper_that_acts(wrapper):
    with pytest.raises(errors.WrapperOrderError, match="changed"):
        certify("cartpole-3d", "proved", env=wrapper(gymnasium.make(POLE)))


@pytest.mark.parametrize("first", [0, 3])
@pytest.mark.parametrize("name", ["LatentCBFFilter", "CertifiedSetMonitor"])
def test_a_plain_wrapper_that_shifts_the_state_is_caught(name, first):
    def run(env, action):
        env.reset(seed=0)
        for _ in range(3):
            env.step(action)

    def make():
        return Shifted(gymnasium.make(POLE), first)

    with pytest.raises(errors.WrapperOrderError, match=r'info\["state"\]'):
        run(getattr(latent_envs.wrappers, name)(make()), [0.0])
    with pytest.raises(errors.WrapperOrderError, match=r'info\["state"\]'):
        run(getattr(vector, name)(SyncVectorEnv([make])), [[0.0]])


def test_a_true_state_that_is_edited_in_place_is_caught():
    env = LatentCBFFilter(gymnasium.make(POLE))
    env.reset(seed=0)
    env.unwrapped.live_state[0] = 2.39
    with pytest.raises(errors.ResetNeededError, match="around"):
        env.step([0.0])


def test_what_has_no_id_is_known_by_its_values_and_its_wrappers_by_theirs():
    model = quickly(halved(Corridor()))
    assert answers(lambda: halved(Corridor()), model) == {"sampled"}
    for make in (lambda: halved(Corridor(), 2.0), Corridor):
        assert answers(make, model) == {errors.ModelMismatchError}
    assert answers(lambda: halved(halved(Corridor())), model) == {errors.WrapperOrderError}


def test_a_new_wrapper_that_cannot_be_checked_costs_the_grade_until_it_is_certified(model):
    with pytest.warns(UserWarning, match="Logged is new"):
        assert (
            LatentCBFFilter(Logged(gymnasium.make("Corridor-v0")), model).certificate.grade
            == "assumed"
        )
    checked = certify(model, env=Logged(gymnasium.make("Corridor-v0")), samples=100).apply_to(model)
    assert answers(lambda: Logged(gymnasium.make("Corridor-v0")), checked) == {"sampled"}
    assert not certify(model, env=Doubler(gymnasium.make("Corridor-v0")), samples=100).holds


def test_training_refuses_a_normaliser_that_is_still_learning():
    with pytest.raises(errors.WrapperOrderError, match="update_running_mean"):
        quickly(gym_wrappers.NormalizeObservation(Corridor()))


def test_a_default_that_is_spelled_out_is_the_same_and_an_old_file_names_what_it_lacks():
    certificate = LatentCBFFilter(gymnasium.make("Pendulum-v1", g=10.0), OLD).certificate
    assert certificate.grade == "sampled"
    assert "format 1" in certificate.assumptions[-1]
    with pytest.raises(errors.ModelMismatchError, match=r"g is 9\.0, the model's 10\.0"):
        LatentCBFFilter(gymnasium.make("Pendulum-v1", g=9.0), OLD)


def test_a_stored_file_of_format_2_knows_its_wrappers_and_attributes():
    def make(reach=1, **attributes):
        env = edited(gymnasium.make("Pendulum-v1", g=9.0), **attributes)
        return gym_wrappers.RescaleAction(env, np.float32(-reach), np.float32(reach))

    path = OLD.with_name("own-version-2.safetensors")
    assert LatentCBFFilter(make(), path).certificate.grade == "sampled"
    with pytest.warns(UserWarning, match=r"l is 2\.0"):
        assert LatentCBFFilter(make(l=2.0), path).certificate.grade == "assumed"
    with pytest.raises(errors.ModelMismatchError, match=r"RescaleAction 1\.func"):
        LatentCBFFilter(make(2), path)


def test_a_robots_masses_count_and_its_picture_does_not():
    def constants(**arguments):
        env = gymnasium.make("InvertedPendulum-v5", **arguments).unwrapped
        return env, values_of(Stack(env, []), [])[0]

    robot, usual = constants()
    assert constants(width=64, height=64, render_mode="rgb_array")[1] == usual
    robot.model.body_mass[1] *= 2
    heavy, _ = values_of(Stack(robot, []), [])
    assert dict(heavy.items() - usual.items()).keys() == {"model.body_mass"}


@pytest.mark.parametrize(
    "field",
    ["geom_quat", "geom_solref", "geom_margin", "geom_contype", "jnt_axis", "qpos_spring"],
)
def test_each_kind_of_a_robots_physics_counts(field):
    robot = gymnasium.make("InvertedPendulum-v5").unwrapped
    usual, _ = values_of(Stack(robot, []), [])
    robot.model.geom_rgba[:] = 0.5
    getattr(robot.model, field)[0] += 1
    changed, _ = values_of(Stack(robot, []), [])
    assert dict(changed.items() - usual.items()).keys() == {f"model.{field}"}


def test_a_callable_disturbance_is_named_as_unchecked():
    env = gymnasium.make(CARS, disturbance=lambda state, rng: [0.1, 0.0])
    for found in (LatentCBFFilter(env), certify("two-car", env=env)):
        assert found.certificate.grade == "proved"
        assert "disturbance callable" in found.certificate.assumptions[-1]


def test_a_given_model_that_covers_more_is_kept():
    windy = TwoCarModel.derive(TwoCar(disturbance_bound=3.0))
    assert LatentCBFFilter(gymnasium.make(CARS), windy).model is windy
    assert vector.LatentCBFFilter(gymnasium.make_vec(CARS, 2), windy).certificate.gamma == 3.0
    assert certify(windy, env=gymnasium.make(CARS)).outcome == "proved"
    assert LatentCBFFilter(gymnasium.make(CARS, disturbance_bound=0.5)).certificate.gamma == 0.5


def test_a_measured_model_keeps_its_grade_only_where_it_was_measured():
    hand_written = integrator(wall, lambda z: 1.0 + z[0], gamma=1e-6)
    measured = latent_envs.measure_conjugacy(hand_written, Corridor(), samples=100)
    for model in (measured, hand_written.with_certificates(measured.certificate)):
        assert LatentCBFFilter(Corridor(), model).certificate.grade == "sampled"
        with pytest.warns(UserWarning, match=r"edge is 0\.3"):
            assert LatentCBFFilter(Corridor(0.3), model).certificate.grade == "assumed"
    with pytest.raises(errors.ModelMismatchError, match="hash"):
        integrator(wall, drift=np.negative).with_certificates(measured.certificate)


def test_bench_certify_and_rl_take_the_models_own_task(tmp_path):
    from stable_baselines3.common.monitor import Monitor

    from latent_envs.rl.environments import make_envs

    env = Monitor(gym_wrappers.NormalizeReward(gymnasium.make("Corridor-v0")))
    model = quickly(env, safe="0:-0.5:0.5", reset_options={"x": 0.1})
    model.save(tmp_path / "model")

    def row(*flags):
        line = ["--agent", "constant", "--filter", "cbf", "--episodes", 1, *flags]
        assert (
            run_command("bench", "--model", tmp_path / "model", *line, "--json", tmp_path / "j")
            == 0
        )
        return json.loads((tmp_path / "j").read_text())["results"][0]

    own = row("--reset-options", "unused=1")
    assert (own["safe"], own["grade"]) == (["0:-0.5:0.5"], "sampled")
    task = certify(model, reset_options={"unused": 1}, samples=100).task
    assert (task.safety.words, task.reset_options) == (own["safe"], own["reset_options"])
    assert own["reset_options"] == {"x": 0.1, "unused": 1}
    assert row("--safe", "0:-0.6:0.6")["grade"] == "sampled"
    assert (
        row("--safe", "0:-0.4:0.6")["grade"] == row("--reset-options", "x=0.6")["grade"] == "none"
    )
    envs = make_envs("Corridor-v0", 1, {}, model, {"x": 0.6}, None)
    envs.reset(seed=0)
    assert envs.step(np.ones((1, 1)))[4]["cost"] == 1.0
