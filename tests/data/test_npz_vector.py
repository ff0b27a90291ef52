"""Logs of real vector environments give their true steps, and never a reset or a hop."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from log_layouts import survey

from latent_envs.data import read_trajectories
from latent_envs.errors import LogLayoutWarning, TrajectoryFileError

MODES = {"next-step": AutoresetMode.NEXT_STEP, "same-step": AutoresetMode.SAME_STEP}


@pytest.fixture
def read(tmp_path):
    def read(arrays, **options):
        np.savez(tmp_path / "runs.npz", **arrays)
        return read_trajectories(tmp_path / "runs.npz", **options)

    return read


def record(name, count, steps, mode="next-step", limit=5):
    """Observations (steps + 1, count, n), actions and ends, and which rows are true steps."""
    envs = gym.make_vec(
        name, count, "sync", {"autoreset_mode": MODES[mode]}, max_episode_steps=limit
    )
    envs.action_space.seed(0)
    states, actions, ends = [envs.reset(seed=0)[0]], [], []
    for _ in range(steps):
        actions.append(envs.action_space.sample())
        state, _, terminated, truncated, _ = envs.step(actions[-1])
        states.append(state)
        ends.append(terminated | truncated)
    ends = np.array(ends)
    resets = ends if mode == "same-step" else np.vstack([np.zeros(count, bool), ends[:-1]])
    return np.array(states), np.array(actions), ends, ~resets


def assert_true_steps(runs, states, actions, true):
    def expected(array):
        return array.swapaxes(0, 1)[true.T].reshape(true.sum(), -1)

    assert np.array_equal(runs.states, expected(states[:-1]))
    assert np.array_equal(runs.actions, expected(actions))
    assert np.array_equal(runs.next_states, expected(states[1:]))
    parted = (runs.states[1:] != runs.next_states[:-1]).any(axis=1)
    assert runs.episodes.tolist() == [0, *np.cumsum(parted)]


def by_transition(states, actions, ends):
    return {"obs": states[:-1], "actions": actions, "next_obs": states[1:], "dones": ends}


def first_environment(arrays):
    return {name: array[:, 0] for name, array in arrays.items()}


@pytest.mark.parametrize("name", ["Pendulum-v1", "MountainCarContinuous-v0", "CartPole-v1"])
def test_three_episodes_in_17_rows(read, name):
    states, actions, ends, true = record(name, 1, 17)
    runs = read(first_environment(by_transition(states, actions, ends)))
    assert np.bincount(runs.episodes).tolist() == [5, 5, 5]
    assert_true_steps(runs, states, actions, true)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", ["Pendulum-v1", "CartPole-v1"])
@pytest.mark.parametrize("count", [1, 3])
def test_resets_are_left_out_in_each_layout(read, count, name, mode):
    states, actions, ends, true = record(name, count, 71, mode, limit=14)
    layouts = [
        by_transition(states, actions, ends),
        {"obs": states, "actions": actions, "dones": ends},
        {
            "obs": states,
            "actions": np.concatenate([actions, actions[:1]]),
            "dones": np.concatenate([ends, ends[:1]]),
        },
    ]
    for arrays in layouts:
        for autoreset in (None, mode):
            runs = read(arrays, first_axis="time", autoreset=autoreset)
            assert_true_steps(runs, states, actions, true)
        if count == 1:
            assert_true_steps(read(first_environment(arrays)), states, actions, true)
    assert_true_steps(read(layouts[0]), states, actions, true)


@pytest.mark.parametrize("mode", MODES)
def test_log_that_stops_at_an_end(read, mode):
    states, actions, ends, true = record("Pendulum-v1", 2, 35, mode)
    assert ends[-1].all()
    assert_true_steps(read(by_transition(states, actions, ends)), states, actions, true)


def test_labels_in_place_of_flags(read):
    states, actions, ends, true = record("Pendulum-v1", 2, 30)
    arrays = {"obs": states, "actions": actions}
    arrays["episode"] = np.vstack([[0, 0], np.cumsum(ends, axis=0)])
    assert_true_steps(read(arrays, first_axis="time"), states, actions, true)


@pytest.mark.parametrize("name", ["Pendulum-v1", "MountainCarContinuous-v0"])
@pytest.mark.parametrize(("count", "steps"), [(1, 20), (2, 5), (4, 30), (8, 8), (30, 4)])
def test_axes_of_one_shape_are_never_mixed_up(read, name, count, steps):
    states, actions, _, true = record(name, count, steps, limit=99)
    arrays = {"states": states[:-1], "actions": actions}
    expected = states[:-1], actions[:-1], true[:-1]
    with pytest.raises(TrajectoryFileError, match=r"ambiguous.*first_axis='time'"):
        read(arrays)
    assert_true_steps(read(arrays, first_axis="time"), *expected)
    by_episode = {key: array.swapaxes(0, 1) for key, array in arrays.items()}
    assert_true_steps(read(by_episode), *expected)


def test_a_log_too_short_to_tell_is_read_as_episodes_with_a_warning(read):
    states, actions, _, true = record("Pendulum-v1", 2, 3, limit=99)
    for order in ((0, 1, 2), (1, 0, 2)):
        arrays = {"states": states[:-1].transpose(order), "actions": actions.transpose(order)}
        with pytest.warns(LogLayoutWarning, match="first_axis='time'"):
            runs = read(arrays)
    assert_true_steps(runs, states[:-1], actions[:-1], true[:-1])


def test_no_short_log_is_misread_in_silence_and_no_released_layout_is_refused():
    outcomes = {(layout, outcome) for layout, _, outcome in survey(["CartPole-v1"], seed=2)}
    assert {layout for layout, outcome in outcomes if outcome == "wrong"} == set()
    assert not {("episode first", "refused"), ("same-step, by step", "refused")} & outcomes
    assert {("time first", "refused"), ("next-step, by step", "right")} <= outcomes


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(40, 6), (5, 30)])
def test_episodes_that_lie_closer_together_than_their_steps(read, shape):
    starts = 1.0 + 1e-3 * np.random.default_rng(0).normal(size=(shape[0], 1, 2))
    states = starts * np.array([0.8, 0.9]) ** np.arange(shape[1])[:, None]
    runs = read({"states": states, "actions": -states[..., :1]})
    assert np.allclose(runs.next_states, runs.states * [0.8, 0.9])


def test_copies_of_one_run(read):
    states, actions, _, _ = record("Pendulum-v1", 1, 20, limit=99)
    with pytest.raises(TrajectoryFileError, match="ambiguous"):
        read({"states": states[:-1].repeat(30, 1), "actions": actions.repeat(30, 1)})


def test_episodes_from_a_grid_of_starts(read):
    actions = np.random.default_rng(0).uniform(-1, 1, (40, 12))
    states = np.linspace(-1, 1, 40)[:, None] + 0.1 * (np.cumsum(actions, axis=1) - actions)
    runs = read({"states": states[..., None], "actions": actions})
    assert np.allclose(runs.next_states, runs.states + 0.1 * runs.actions)


@pytest.mark.filterwarnings("error")
def test_options_settle_what_noise_cannot(read):
    rng = np.random.default_rng(0)
    states, actions = rng.normal(size=(41, 3, 4)), rng.normal(size=(40, 3, 1))
    arrays = {"states": states[:-1], "actions": actions}
    with pytest.warns(LogLayoutWarning, match="first_axis='time'"):
        assert len(read(arrays)) == 40 * 2
    assert len(read(arrays, first_axis="episode")) == 40 * 2
    arrays = by_transition(states[:, 0], actions[:, 0], np.arange(40) == 9)
    with pytest.warns(LogLayoutWarning, match="autoreset='next-step'"):
        assert len(read(arrays)) == 40
    with pytest.raises(TrajectoryFileError, match=r"index 9.*autoreset='next-step'"):
        read({name: array[:, None] for name, array in arrays.items()})
    for autoreset, dropped in (("next-step", [10]), ("same-step", [9]), ("disabled", [])):
        runs = read(arrays, autoreset=autoreset)
        assert np.array_equal(runs.actions, np.delete(actions[:, 0], dropped, axis=0))


def test_ends_with_no_reset_keep_every_row(read):
    actions = np.random.default_rng(0).uniform(-1, 1, 30)
    states = np.append(0, np.cumsum(0.1 * actions))
    runs = read(by_transition(states, actions, np.arange(30) % 10 == 9))
    assert np.bincount(runs.episodes).tolist() == [10, 10, 10]


def test_flags_that_do_not_fit_the_time_axis(read):
    states, actions, ends, _ = record("Pendulum-v1", 2, 9)
    with pytest.raises(TrajectoryFileError, match=r"'dones'.*the axes are time"):
        read(by_transition(states, actions, ends.T), first_axis="time")


@pytest.mark.parametrize("actions", [[10, 11, 12, 13], [10, 11, 12, 13, 14]])
@pytest.mark.parametrize("times", [[0, 1, 2, 9, 10], np.array([0, 1, 2, 0, 1], "datetime64[s]")])
def test_gap_in_a_time_array(read, times, actions):
    runs = read({"states": range(5), "actions": actions, "episode": [0] * 5, "t": times})
    assert runs.actions.ravel().tolist() == [10, 11, 13]
    assert runs.episodes.tolist() == [0, 0, 1]


@pytest.mark.parametrize("time", [0.1, [0, 9], np.array([{}] * 3), list("abc")])
def test_array_that_only_has_the_name_of_a_clock(read, time):
    arrays = {"states": range(3), "actions": [1, 2], "time": time}
    assert len(read(arrays)) == 2
    with pytest.raises(TrajectoryFileError, match="'time'"):
        read(arrays, time_column="time")
