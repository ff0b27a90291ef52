"""What RolloutFilter passes, changes and reports."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.wrappers import Autoreset, RescaleAction, TimeLimit
from rollout_envs import Corridor, Nested, Sled, Windy, play, statuses

from latent_envs import LatentModel
from latent_envs.errors import (
    CertificateExitError,
    CertificateExitWarning,
    InfeasibleError,
    InvalidInputError,
    ModelMismatchError,
    ResetNeededError,
    WrapperOrderError,
)
from latent_envs.wrappers import (
    CertifiedSetMonitor,
    LatentCBFFilter,
    LatentObservation,
    PlanarVelocity,
    RolloutFilter,
)

COVERED = {"passed", "corrected", "backup"}


def signed():
    return spaces.Discrete(3, start=-1)


@pytest.mark.parametrize(
    "safe", [None, {0: (None, 1.0)}, {"x": (None, 1.0)}, lambda seen: bool(seen[0] <= 1.0)]
)
def test_it_goes_up_to_the_edge_and_no_further(safe):
    infos = play(RolloutFilter(Corridor(), safe=safe, horizon=3), [0.7], 25)
    assert [info["filter_status"] for info in infos[:14]] == ["passed"] * 14
    assert infos[0]["applied_action"].tobytes() == np.float32([0.7]).tobytes()
    assert 0.98 < infos[-1]["x"] <= 1.0
    assert statuses(infos) == COVERED
    assert infos[-1]["episode_interventions"] == 11


@pytest.mark.parametrize("backup", [None, lambda seen: [-1.0], [lambda seen: [1.0], np.negative]])
def test_it_brakes_in_time_though_the_observation_hides_the_speed(backup):
    infos = play(RolloutFilter(Sled(), backup=backup, horizon=25), [1.0], 60)
    assert 0.9 < max(info["x"] for info in infos) <= 1.0
    assert statuses(infos) <= COVERED


def test_a_pole_that_no_held_action_keeps_up_stays_up():
    env = RolloutFilter(gym.make("CartPole-v1"), safe="not-terminated")
    env.reset(seed=1)
    steps = [env.step(1) for _ in range(150)]
    assert not any(step[2] for step in steps)
    assert statuses(step[4] for step in steps) == {"passed", "backup"}


def test_an_unsafe_start_is_reported_and_left():
    env = RolloutFilter(Corridor(start=1.35), safe={"x": (None, 1.0)}, horizon=3)
    assert env.reset(seed=0)[1]["filter_status"] == "uncertified"
    infos = [env.step([1.0])[4] for _ in range(6)]
    assert statuses(infos[:3]) == {"infeasible"}
    assert infos[-1]["x"] <= 1.0
    strict = RolloutFilter(Corridor(start=1.35), horizon=3, on_infeasible="raise")
    strict.reset()
    with pytest.raises(InfeasibleError):
        strict.step([1.0])
    assert strict.unwrapped.time == 0


def test_a_time_limit_is_not_a_recovery():
    class Doomed(Corridor):
        def step(self, action):
            observation, reward, _, _, info = super().step([1.0])
            return observation, reward, False, self.time >= 5, info

    infos = play(RolloutFilter(TimeLimit(Doomed(), 5), horizon=12), [0.0], 2)
    assert statuses(infos) == {"infeasible"}


def test_a_state_that_was_set_from_outside_is_the_one_that_is_judged():
    env = RolloutFilter(Corridor(), horizon=3)
    env.reset(seed=0)
    env.unwrapped.x[0] = 0.97
    assert env.step([1.0])[4]["x"] <= 1.0


@pytest.mark.parametrize("source", ["own", "global", "space"])
def test_a_random_environment_is_not_disturbed_and_stays_safe(source):
    def fresh():
        np.random.seed(3)  # noqa: NPY002
        env = Windy(source)
        env.action_space.seed(3)
        return env

    infos = play(RolloutFilter(fresh(), horizon=4), [1.0], 40)
    assert 0.8 < max(info["x"] for info in infos) <= 1.0
    replay = fresh()
    replay.reset(seed=0)
    assert [replay.step(info["applied_action"])[4]["x"] for info in infos] == [
        info["x"] for info in infos
    ]


def test_plans_do_not_see_the_numbers_that_the_original_will_draw():
    class Trap(Corridor):
        def move(self, action):
            return 2.0 * (action[0] > 0.0 and self.np_random.random() == fatal)

    fatal = np.random.default_rng(0).random()
    with pytest.warns(CertificateExitWarning, match="random trials"):
        (info,) = play(RolloutFilter(Trap(), horizon=2), [1.0], 1)
    assert (info["cost"], info["filter_status"]) == (1.0, "uncertified")


def test_discrete_actions_and_their_masks():
    env = RolloutFilter(Corridor(signed(), start=0.85), horizon=3)
    env.reset(seed=0)
    assert env.action_masks().tolist() == [True, True, True]
    assert env.step(1)[4]["filter_status"] == "passed"
    assert env.action_masks().tolist() == [True, True, False]
    info = env.step(np.int64(1))[4]
    assert isinstance(info["applied_action"], np.ndarray)
    assert (info["applied_action"], info["filter_status"]) == (0, "backup")
    with pytest.raises(InvalidInputError, match="whole numbers from -1 to 1"):
        env.step(2)


def test_with_no_safe_action_the_mask_allows_the_best_effort():
    env = RolloutFilter(Corridor(signed(), start=1.5), safe={0: (None, 1.0)}, horizon=3)
    env.reset(seed=0)
    assert env.action_masks().tolist() == [True, False, False]
    assert env.step(-1)[4]["filter_status"] == "infeasible"


def test_several_discrete_entries_and_a_dictionary_observation():
    space = spaces.MultiDiscrete([2, 3], start=[0, 0])
    # Flattened, the one-hot mode comes first.
    env = RolloutFilter(Nested(action_space=space, start=0.85), safe={2: (None, 1.0)}, horizon=2)
    env.reset(seed=0)
    assert env.action_masks().tolist() == [True, True, True, True, False]
    info = env.step([1, 1])[4]
    assert (info["applied_action"].sum(), info["filter_status"]) == (1, "corrected")
    by_name = RolloutFilter(Nested(), safe=lambda seen: bool(seen["x"][0] < 0.5), horizon=2)
    assert 0.45 < play(by_name, [1.0], 9)[-1]["x"] < 0.5


@pytest.mark.parametrize("action", [[np.nan], [np.inf], [0.0, 0.0], "left"])
def test_a_bad_action_is_refused_before_the_step(action):
    env = RolloutFilter(Corridor(), horizon=2)
    with pytest.raises(ResetNeededError):
        env.step([0.0])
    env.reset()
    with pytest.raises(InvalidInputError, match="the action"):
        env.step(action)
    assert env.unwrapped.time == 0


@pytest.mark.parametrize(
    "arguments",
    [
        {"horizon": 0},
        {"draws": 0},
        {"backup": 3},
        {"backup": []},
        {"save_state": vars},
        {"penalty": -1},
    ],
)
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(InvalidInputError, match=next(iter(arguments))):
        RolloutFilter(Corridor(), **arguments)


def test_settings_are_applied_or_refused():
    env = RolloutFilter(Corridor(start=1.0), horizon=2)
    for name in ("horizon", "safe", "backup", "model", "certificate", "on_infeasible"):
        with pytest.raises(InvalidInputError, match="fixed"):
            env.set_wrapper_attr(name, None)
    env.penalty = 0.25
    first = env.reset(seed=0)[1]
    _, reward, _, _, info = env.step([1.0])
    assert reward == 0.75
    assert set(first) == set(info) - {"cost", "x"}
    assert env.certificate.to_dict()["grade"] == "simulated"
    assert env.certificate.horizon == 2


def test_wrappers_under_it_are_part_of_the_copy():
    env = RescaleAction(Corridor(), np.float32(0.0), np.float32(4.0))
    infos = play(RolloutFilter(Autoreset(TimeLimit(env, 13)), horizon=3), [4.0], 16)
    assert 0.9 < max(info.get("x", 0.0) for info in infos) <= 1.0
    assert infos[12]["episode_interventions"] > 0 == infos[13]["episode_interventions"]


def test_specs_copies_and_pickles_take_the_same_steps():
    env = RolloutFilter(gym.make("LatentDubins-v0"), horizon=18, penalty=0.5)
    runs = []
    for twin in (gym.make(env.spec), copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env, env):
        twin.reset(seed=4, options={"state": [-1.2, 0.0, 0.0]})
        runs.append([twin.step([0.0])[1] for _ in range(15)])
    assert min(runs[0]) < 0.25
    assert all(run == runs[0] for run in runs)


def test_the_monitor_follows_its_statuses():
    env = CertifiedSetMonitor(RolloutFilter(Nested(action_space=signed()), horizon=3))
    assert env.certificate.grade == "simulated"
    assert all(info["certified"] for info in play(env, 1, 12))
    env.unwrapped.x[0] = 1.5
    assert env.step(1)[4]["episode_uncertified"] == 1
    env.on_exit, env.unwrapped.start = "raise", 1.5
    with pytest.raises(CertificateExitError, match="no plan"):
        env.reset()


def test_the_monitor_does_not_take_the_last_of_several_statuses_for_all():
    class Twice(gym.Wrapper):
        def step(self, action):
            self.env.step(action)
            return self.env.step(action)

    with pytest.raises(WrapperOrderError, match="several steps"):
        play(CertifiedSetMonitor(Twice(RolloutFilter(Corridor(), horizon=2))), [0.0], 1)


def test_a_model_brings_its_backup_and_must_fit():
    env = LatentObservation(RolloutFilter(gym.make("LatentCartpole-v0"), "cartpole-3d"))
    infos = play(CertifiedSetMonitor(env), [3.0], 30)
    assert all(info["certified"] and not info["cost"] for info in infos)
    assert statuses(infos) >= {"passed", "corrected"}
    heavy = gym.make("LatentCartpole-v0", pole_mass=0.06)
    with pytest.raises(ModelMismatchError, match="pole_mass"):
        RolloutFilter(heavy, "cartpole-3d")
    assert RolloutFilter(heavy, "cartpole-3d", allow_mismatch=True).certificate.grade == "simulated"


def test_a_wrong_model_cannot_make_a_step_unsafe():
    model = LatentModel.from_functions(
        encode=lambda x: x,
        drift=lambda z: z,
        input_matrix=lambda z: [[0.1]],
        barriers=lambda z: 5.0 - z[0],
        action_space=Corridor().action_space,
    )
    assert (
        max(info["x"] for info in play(RolloutFilter(Corridor(), model, horizon=2), [1.0], 13)) <= 1
    )
    with pytest.raises(WrapperOrderError, match="LatentCBFFilter"):
        RolloutFilter(LatentCBFFilter(Corridor(), model))


def test_an_action_wrapper_of_ours_goes_over_it():
    env = PlanarVelocity(RolloutFilter(gym.make("LatentTwoCar-v0"), horizon=3))
    assert statuses(play(env, [0.0, 0.0], 2)) == {"passed"}


def test_a_start_outside_the_safe_set_is_uncertified_though_one_step_leaves_it():
    env = RolloutFilter(Corridor(start=1.05), safe={0: (None, 1.0)}, horizon=3)
    assert env.reset(seed=0)[1]["filter_status"] == "uncertified"


def test_a_backup_that_writes_into_a_nested_observation_does_not_move_the_copy():
    class Open(Corridor):
        """It shows its own state, and slides on from 0.5."""

        def reset(self, **options):
            super().reset(**options)
            return {"x": self.x}, {}

        def step(self, action):
            self.x += 0.1 * (1.0 if self.x[0] > 0.5 else action[0])
            return {"x": self.x}, 0.0, False, False, {"x": self.x[0], "cost": float(self.x[0] > 1)}

    def backup(seen):
        seen["x"] *= 0.0
        return [-1.0]

    assert max(info["x"] for info in play(RolloutFilter(Open(), backup=backup), [1.0], 20)) <= 0.5
