"""Copies are exact and leave the original alone, or the environment is refused."""

import itertools
import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import (
    FrameStackObservation,
    NormalizeObservation,
    RecordEpisodeStatistics,
    TransformObservation,
)
from rollout_envs import Corridor, Sled, play, statuses

from latent_envs.errors import CopyError
from latent_envs.rollout.simulator import Simulator
from latent_envs.wrappers import RolloutFilter

TICKS = itertools.count()


def assert_exact(env, seed, steps=8):
    """A trial gives what the original then gives, however many trials went before it."""
    env.reset(seed=seed)
    env.action_space.seed(seed)
    actions = [env.action_space.sample() for _ in range(2 * steps)]
    for action in actions[:steps]:
        env.step(action)
    with Simulator(env).trials(0) as trials:
        for _ in range(2):
            trials.begin(None)
            tried = [trials.step(action) for action in actions[steps:]]
    for action, outcome in zip(actions[steps:], tried, strict=True):
        observation, _, _, _, info = env.step(action)
        np.testing.assert_array_equal(outcome.observation, observation)
        np.testing.assert_equal(outcome.info, info)


@pytest.mark.parametrize("name", ["Ant-v5", "Humanoid-v5", "Hopper-v5"])
def test_mujoco_copies_keep_contacts_info_and_edits_of_the_model(name):
    env = gym.make(name)
    env.unwrapped.model.body_mass[1] *= 2.0
    for seed in range(4):
        assert_exact(env, seed)


@pytest.mark.parametrize("name", ["Acrobot-v1", "FrozenLake-v1", "LatentNavigation-v0"])
def test_other_copies(name):
    assert_exact(gym.make(name), 0, steps=2)


def test_wrappers_with_memory_are_copied():
    assert_exact(FrameStackObservation(NormalizeObservation(gym.make("Pendulum-v1")), 3), 0)


def test_a_step_that_edits_the_mujoco_model_edits_only_its_own():
    class Heavier(gym.Wrapper):
        def step(self, action):
            self.unwrapped.model.opt.gravity[2] -= 1.0
            return super().step(action)

    env = Heavier(gym.make("Hopper-v5"))
    assert_exact(env, 0, steps=2)
    assert env.unwrapped.model.opt.gravity[2] == pytest.approx(-13.81)


def test_a_plan_in_which_mujoco_diverges_is_unsafe(capfd, tmp_path, monkeypatch):
    class Explosive(gym.Wrapper):
        def step(self, action):
            self.unwrapped.data.qvel[:] += 1e12 * (action[0] > 0.5)
            return super().step(action)

    monkeypatch.chdir(tmp_path)
    env = RolloutFilter(Explosive(gym.make("Swimmer-v5")), safe="not-terminated", horizon=2)
    (info,) = play(env, [1.0, 0.0], 1)
    assert info["applied_action"][0] <= 0.5
    assert not env.unwrapped.data.warning.number.any()
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


def test_replaying_the_applied_actions_gives_the_same_robot():
    env = RolloutFilter(gym.make("Swimmer-v5"), safe={"x_velocity": (None, 0.2282)}, horizon=8)
    plain = gym.make("Swimmer-v5")
    env.reset(seed=1)
    plain.reset(seed=1)
    for step in range(25):
        observation, _, _, _, info = env.step([(-1.0) ** (step // 8), 1.0])
        assert info["x_velocity"] <= 0.2282
        assert plain.step(info["applied_action"])[0].tobytes() == observation.tobytes()
    assert info["episode_interventions"] > 0


def test_the_picture_and_the_statistics_are_those_of_the_real_steps():
    plain, inner = (gym.make("Pendulum-v1", render_mode="rgb_array") for _ in range(2))
    statistics = RecordEpisodeStatistics(inner)
    for env in (plain, RolloutFilter(statistics, safe={2: (-9, 9)}, horizon=3)):
        env.reset(seed=0)
        env.render()
        env.step(np.float32([2.0]))
    np.testing.assert_array_equal(plain.render(), inner.render())
    assert statistics.episode_lengths == 1


def test_closures_views_and_locks_belong_to_the_copy():
    class Viewing(Corridor):
        def __init__(self):
            super().__init__()
            self.whole, self.lock = np.zeros(3), threading.Lock()
            self.x = self.whole[1:2]

    core = Viewing()
    env = TransformObservation(core, lambda _: core.whole[1:2].copy(), None)
    assert (
        0.45 < play(RolloutFilter(env, safe={0: (None, 0.5)}, horizon=2), [1.0], 9)[-1]["x"] <= 0.5
    )
    assert core.time == 9


class Costing(gym.Wrapper):
    def __init__(self, env, is_unsafe):
        super().__init__(env)
        self.is_unsafe = is_unsafe

    def step(self, action):
        *step, info = self.env.step(action)
        return *step, {**info, "cost": float(self.is_unsafe())}


@pytest.mark.parametrize("through", ["predicate", "default", "view"])
def test_a_function_that_reads_the_original_sees_the_trial(through):
    core = Corridor()
    core.whole = np.zeros((2, 3), order="F")
    core.x, row = core.whole[0, :1], core.whole[0]
    env, safe = {
        "predicate": (core, lambda _: bool(core.x[0] <= 0.55)),
        "default": (Costing(core, lambda env=core: env.x[0] > 0.55), "cost"),
        "view": (Costing(core, lambda: row[0] > 0.55), "cost"),
    }[through]
    attributes = vars(core)
    assert 0.45 < play(RolloutFilter(env, safe=safe, horizon=2), [1.0], 9)[-1]["x"] <= 0.55
    assert vars(core) is attributes
    assert core.time == 9


@pytest.mark.parametrize("through", ["data", "slice", "body", "saved"])
def test_a_view_of_a_robots_data_moves_with_the_trial(through):
    robot = gym.make("InvertedPendulum-v5")
    data, options = robot.unwrapped.data, {}
    view = data.body("cart").xpos if through == "body" else data.qpos[:1]
    if through == "data":
        options = {"safe": lambda _: bool(data.qpos[0] <= 0.03)}
    if through == "saved":
        options["save_state"] = lambda core: core.state_vector()
        options["restore_state"] = lambda core, state: core.set_state(state[:2], state[2:])
    env = RolloutFilter(Costing(robot, lambda: view[0] > 0.03), horizon=3, **options)
    infos = play(env, [0.5], 5)
    assert infos[-1]["episode_interventions"] > 0
    assert not any(info["cost"] for info in infos)


def test_a_predicate_on_a_part_that_no_trial_moves_is_named_as_the_cause():
    core = Corridor()
    place = core.x
    with pytest.raises(CopyError, match="safe in the copy and unsafe in the original"):
        play(RolloutFilter(core, safe=lambda _: bool(place[0] <= 0.55), horizon=2), [1.0], 9)


def test_what_cannot_be_copied_is_named():
    env = Corridor()
    env.feed = (value for value in range(3))
    with pytest.raises(CopyError, match=r"Corridor\.feed, a generator.*save_state"):
        RolloutFilter(env)
    env.feed = type("b2World", (), {"__module__": "Box2D.Box2D"})()
    with pytest.raises(CopyError, match="Box2D"):
        RolloutFilter(env)


def test_state_outside_the_environment_is_noticed_when_it_first_matters():
    class Clocked(Corridor):
        def move(self, action):
            return 1e-9 * next(TICKS) * (self.time >= self.after)

    env = RolloutFilter(Clocked(), horizon=2)
    env.unwrapped.after = 0
    with pytest.raises(CopyError, match="two copies gave different observations"):
        env.reset()
    env.unwrapped.after = 3
    assert statuses(play(env, [0.0], 3)) == {"passed"}
    with pytest.raises(CopyError, match="its copy gave different observations"):
        env.step([0.0])


def test_a_users_own_save_and_restore():
    def restore(env, state):
        env.x, env.speed, env.time = state

    core = Sled()
    core.feed = (value for value in range(3))
    pair = {"save_state": lambda env: (env.x.copy(), env.speed, env.time), "restore_state": restore}
    infos = play(RolloutFilter(gym.wrappers.TimeLimit(core, 99), horizon=25, **pair), [1.0], 40)
    assert 0.9 < max(info["x"] for info in infos) <= 1.0
    assert core.time == 40

    def forgetful(env, state):
        env.x = state[0]

    with pytest.raises(CopyError, match="different observations"):
        play(
            RolloutFilter(Sled(), save_state=pair["save_state"], restore_state=forgetful), [1.0], 3
        )
