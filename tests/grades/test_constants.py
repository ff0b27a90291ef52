"""Any constant that differs costs the grade, and nothing else does."""

import collections
import contextlib
import time
import warnings
from functools import partial

import gymnasium
import numpy as np
import pytest
from corridors import Corridor
from function_models import integrator, wall
from gymnasium import wrappers as gym_wrappers
from gymnasium.spaces import Box
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

import latent_envs
from latent_envs import errors
from latent_envs.models import grading
from latent_envs.tasks.coverage import coverage
from latent_envs.tasks.episodes import EpisodeRunner
from latent_envs.tasks.origin import Origin
from latent_envs.tasks.safety import Safety
from latent_envs.tasks.stack import stacks_of
from latent_envs.tasks.task import Task, make_task
from latent_envs.wrappers import CertifiedSetMonitor, LatentCBFFilter, vector

ONE = [{"at": 3.0}]


class Holding(Corridor):
    def __init__(self, **attributes):
        super().__init__()
        vars(self).update(attributes)


class Lazy(Corridor):
    """It makes one constant on reset, takes another from the options, and keeps a history."""

    def __init__(self):
        super().__init__()
        self.goal, self.count, self.history = None, 0, []

    def reset(self, *, seed=None, options=None):
        self.goal, self.count, self.made = np.zeros(1), 0, 1.0
        self.edge = (options or {}).get("edge", self.edge)
        return super().reset(seed=seed, options=options)

    def step(self, action):
        self.count += 1
        self.history.append({"action": action})
        return super().step(action)


def surveyed(env, episodes=2):
    """The task of a model with no system that was trained on ``env``."""
    runner, space = EpisodeRunner(make_task(env, stepped=False)), env.action_space
    space.seed(0)
    for seed in range(episodes):
        runner.episode(lambda rng: lambda state: space.sample(), np.random.default_rng(seed), 30)
    return Task(origin=runner.task.origin, action_space=space)


def objections(made_for, env, started=False):
    tasks = (Task.of(stack, "observation") for stack in stacks_of(env))
    return [text for task in tasks for text in coverage(made_for, task, started=started).objections]


def measured(env, **options):
    model = integrator(wall, lambda z: 1.0 + z[0], gamma=1e-6)
    return latent_envs.measure_conjugacy(model, env, samples=100, **options)


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("wall", None, 0.3),
        ("obstacles", ONE, [*ONE, {"at": 0.6}]),
        ("obstacles", [], ONE),
        ("queue", collections.deque([1]), collections.deque([2])),
        ("safe", Box(-1.0, 1.0), Box(-0.3, 0.3)),
        ("env", Corridor(), Corridor(0.3)),
        ("sim", gymnasium.make("Corridor-v0"), gymnasium.make("Corridor-v0", width=0.3)),
        ("narrow", False, True),
        ("mode", "easy", "hard"),
        ("screen_distance", 1.0, 0.3),
        ("move", lambda a: a, partial(np.multiply, -1.0)),
    ],
)
def test_a_value_counts_whichever_side_holds_it(name, first, second):
    for made, used in ((first, second), (second, first)):
        made_for = surveyed(Holding(**{name: made}))
        assert not objections(made_for, Holding(**{name: made}))
        env = Holding(**{name: used})
        env.reset()
        assert objections(made_for, env, started=True)[0].startswith(name)


def test_what_cannot_be_read_is_named():
    certificate = LatentCBFFilter(Holding(it=object()), measured(Holding(it=object()))).certificate
    assert certificate.grade == "sampled"
    assert "cannot be read of it" in certificate.assumptions[-1]


def test_a_value_that_differs_in_each_instance_costs_the_grade_and_stops_nothing():
    def make():
        return gym_wrappers.TimeLimit(Holding(born=time.perf_counter()), 30)

    model = latent_envs.train(make(), env_steps=2000)
    with pytest.warns(UserWarning, match="born is"):
        assert LatentCBFFilter(make(), model).certificate.grade == "assumed"


@pytest.mark.parametrize(
    "name",
    [
        *("CartPole-v1", "Pendulum-v1", "Acrobot-v1", "MountainCarContinuous-v0", "Hopper-v5"),
        Lazy,
        *(pytest.param(f"Latent{x}-v0", marks=pytest.mark.slow) for x in ("TwoCar", "Dubins")),
        pytest.param("LatentNavigation-v0", marks=pytest.mark.slow),
    ],
)
def test_state_is_not_taken_for_a_constant_on_a_new_or_a_used_environment(name):
    make = name if callable(name) else partial(gymnasium.make, name)
    used = make()
    for made_for in (surveyed(used), surveyed(used)):
        others = [used, make(), SyncVectorEnv([make])]
        others += [] if callable(name) else [gymnasium.make_vec(name, 2)]
        for env in others:
            assert not objections(made_for, env)
            env.reset(seed=5)
            assert not objections(made_for, env, started=True)


@pytest.mark.parametrize("batched", [False, True])
def test_a_reset_that_changes_a_constant_costs_the_grade(batched):
    forms, env = (vector, SyncVectorEnv([Lazy])) if batched else (latent_envs.wrappers, Lazy())
    shield = forms.LatentCBFFilter(env, measured(Lazy(), reset_options={"edge": 2.0}))
    monitor = forms.CertifiedSetMonitor(shield)
    monitor.reset(options={"edge": 2.0, "x": 0.2})
    assert monitor.certificate.grade == "sampled"
    with pytest.warns(UserWarning, match=r"edge is 0\.3") as caught:
        monitor.reset(options={"edge": 0.3})
    assert len(caught) == 1
    assert {item.certificate.grade for item in (monitor, shield, shield.filter)} == {"assumed"}


@pytest.mark.parametrize(("changed_after", "seen_at"), [(1, 2), (5, 8), (130, 192)])
def test_a_curriculum_costs_the_grade_at_a_later_reset(changed_after, seen_at):
    env = LatentCBFFilter(Corridor(), measured(Corridor()))
    for count in range(1, seen_at):
        env.reset()
        env.unwrapped.edge = 0.3 if count >= changed_after else 1.0
    with pytest.warns(UserWarning, match=r"edge is 0\.3"):
        env.reset()
    assert env.certificate.grade == "assumed"


def test_a_field_of_another_version_of_mujoco_is_named_and_costs_nothing():
    robot = gymnasium.make("InvertedPendulum-v5")
    made_for = surveyed(robot)
    del made_for.origin.constants["model.geom_solref"]
    found = coverage(made_for, Task.of(stacks_of(robot)[0], "observation"))
    assert not found.objections
    assert "versions of MuJoCo" in found.unchecked[0]


class Pitted(Corridor):
    """Its second step is unsafe in every sense, and inside the certified set all the same."""

    def reset(self, *, seed=None, options=None):
        self.x, self.steps = np.zeros(1), 0
        return self.x.copy(), {}

    def step(self, action):
        x, reward, _, truncated, _ = super().step(action)
        fell = self.steps == 2
        return x, reward, fell, truncated, {"cost": float(fell), "depth": [0.0, 3.0 * fell]}


@pytest.mark.parametrize("mode", [None, "NextStep", "SameStep"])
@pytest.mark.parametrize("safe", ["cost", "not-terminated", "depth::1", "0::0.15"])
def test_the_monitor_certifies_no_step_that_the_models_safe_set_rules_out(safe, mode):
    model = integrator(wall, gamma=1e-6)
    origin = Origin(safety=Safety.parse(safe).to_stored())
    model = grading.restamped(model, origin=origin)
    if mode is None:
        env, action = CertifiedSetMonitor(Pitted(), model), [1.0]
    else:
        envs = SyncVectorEnv([Pitted], autoreset_mode=mode)
        env, action = vector.CertifiedSetMonitor(envs, model), np.ones((1, 1))
    env.reset()
    infos = [env.step(action)[4] for _ in range(2)]
    assert [bool(info.get("final_info", info)["certified"]) for info in infos] == [True, False]


@pytest.mark.slow
def test_an_attribute_that_is_set_in_a_subprocess_is_seen():
    model = measured(Lazy())
    with contextlib.closing(AsyncVectorEnv([Lazy] * 2)) as envs:
        shield = vector.LatentCBFFilter(envs, model)
        shield.reset()
        assert shield.certificate.grade == "sampled"
        envs.set_attr("edge", [1.0, 0.3])
        with pytest.warns(UserWarning, match=r"edge is 0\.3"):
            assert vector.LatentCBFFilter(envs, model).certificate.grade == "assumed"


def test_a_vector_wrapper_is_compared_with_the_single_one():
    def make():
        return Holding(observation_space=Box(-5.0, 5.0, (1,), np.float64))

    made_for = surveyed(gym_wrappers.RescaleObservation(make(), -5.0, 5.0))
    for reach, differs in ((5.0, False), (1.0, True)):
        envs = gym_wrappers.vector.RescaleObservation(SyncVectorEnv([make]), -reach, reach)
        assert bool(objections(made_for, envs)) is differs


def test_clipping_to_a_narrower_box_changes_the_action():
    env = gymnasium.make("Corridor-v0")
    env.action_space = Box(0.2, 1.0)
    with pytest.raises(errors.WrapperOrderError, match="ClipAction narrows"):
        LatentCBFFilter(gym_wrappers.ClipAction(env), integrator(wall))


def test_a_subclass_of_the_filter_leaves_the_monitor_its_grade():
    class Counting(LatentCBFFilter):
        def step(self, action):
            return super().step(action)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        monitor = CertifiedSetMonitor(Counting(Corridor(), measured(Corridor())))
        monitor.reset()
    assert monitor.certificate.grade == "sampled"
