"""Each layout of an .npz gives the same transitions, and unsafe or unclear files are refused."""

import io
import zipfile

import numpy as np
import pytest

from latent_envs.data import limits, read_trajectories
from latent_envs.errors import TrajectoryFileError

# Two episodes of three states.
STEPS = np.arange(12).reshape(6, 2)
HELD = np.array([0.5, 1.5, np.nan, 2.5, 3.5, np.nan])
STATES = [[0, 1], [2, 3], [6, 7], [8, 9]]
ACTIONS = [[0.5], [1.5], [2.5], [3.5]]
NEXT_STATES = [[2, 3], [4, 5], [8, 9], [10, 11]]
LABELS = [7, 7, 7, 3, 3, 3]
BY_TRANSITION = {"states": STATES, "actions": ACTIONS, "next_states": NEXT_STATES}
BY_STEP = {"states": STEPS, "actions": HELD}
BY_EPISODE = {"states": STEPS.reshape(2, 3, 2), "actions": np.reshape(ACTIONS, (2, 2, 1))}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "runs.npz"


def assert_expected(runs):
    assert runs.states.tolist() == STATES
    assert runs.actions.tolist() == ACTIONS
    assert runs.next_states.tolist() == NEXT_STATES
    assert runs.episodes.tolist() == [0, 0, 1, 1]
    assert (runs.states.dtype, runs.episodes.dtype) == (np.float64, np.int64)


LAYOUTS = {
    "transitions": BY_TRANSITION,
    "transitions with labels": {**BY_TRANSITION, "episodes": [5, 5, 2, 2]},
    "other names": {"Observations": STATES, "action": ACTIONS, "next_observations": NEXT_STATES},
    "transitions by episode": {
        name: np.reshape(rows, (2, 2, -1)) for name, rows in BY_TRANSITION.items()
    },
    "labels": {**BY_STEP, "episode": LABELS},
    "text labels": {**BY_STEP, "episode": list("bbbaaa")},
    "no last actions": {"states": STEPS, "actions": ACTIONS, "episodes": LABELS},
    "end flags": {**BY_STEP, "terminals": [0] * 6, "timeouts": [0, 0, 1, 0, 0, 0]},
    "start flags": {**BY_STEP, "episode_starts": [True, False, False] * 2},
    "columns": {"x1": STEPS[:, 1], "x0": STEPS[:, 0], "u0": HELD, "episode": LABELS},
    "episode axis": BY_EPISODE,
    "episode axis with last actions": {**BY_EPISODE, "actions": HELD.reshape(2, 3)},
    "arrays for each episode": {
        "states_10": STEPS[3:],
        "actions_10": ACTIONS[2:],
        "states_2": STEPS[:3],
        "actions_2": ACTIONS[:2],
    },
    "unused objects": {**BY_TRANSITION, "infos": np.array([{}], dtype=object)},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(file, layout):
    np.savez_compressed(file, **LAYOUTS[layout])
    assert_expected(read_trajectories(file))


def test_named_arrays(file):
    np.savez(file, speed=STEPS[:, 1], place=STEPS[:, 0], force=HELD, run=LABELS)
    names = {"state_columns": ["place", "speed"], "action_columns": ["force"]}
    assert_expected(read_trajectories(file, episode_column="run", **names))


def test_single_run(file):
    np.savez(file, states=[1, 2, 3], actions=[4, 5], dones=[False, True])
    runs = read_trajectories(file)
    assert np.hstack([runs.states, runs.actions, runs.next_states]).tolist() == [
        [1, 4, 2],
        [2, 5, 3],
    ]


REFUSED = {
    "no episode ends": ({"states": STATES, "actions": ACTIONS}, "where episodes end"),
    "label comes back": ({**BY_STEP, "episode": [0, 0, 1, 1, 0, 0]}, r"\[4\]: 0 comes back"),
    "too few labels": ({**BY_STEP, "episode": [0, 1]}, "one entry for each row"),
    "flag of a half": ({**BY_STEP, "dones": [0, 0, 0.5, 0, 0, 1]}, "neither true nor false"),
    "nan in a used action": ({**BY_STEP, "episode": [0] * 6}, r"'actions', index \[2\]: nan"),
    "infinite state": ({**BY_TRANSITION, "states": np.full((4, 2), np.inf)}, r"\[0, 0\]: inf"),
    "too few actions": ({**BY_TRANSITION, "actions": [1]}, "a row for each"),
    "other next states": ({**BY_TRANSITION, "next_states": STEPS}, "must have the shape"),
    "time first": ({**BY_EPISODE, "states": STEPS.reshape(3, 2, 2)}, "the axes are episode"),
    "padding": ({**BY_EPISODE, "lengths": [3, 2]}, "padded"),
    "early end": ({**BY_EPISODE, "dones": [[1, 0], [0, 1]]}, "in its middle"),
    "two candidates": ({**BY_TRANSITION, "obs": STATES}, "could both be"),
    "unpaired episode": ({"states_0": STATES}, "actions_0"),
    "unknown names": ({"arr_0": STATES}, "among 'arr_0'"),
    "complex": ({**BY_TRANSITION, "actions": [1j] * 4}, "real numbers"),
    "no rows": ({**BY_TRANSITION, "actions": []}, "empty"),
    "objects": ({**BY_TRANSITION, "actions": np.array([{}], dtype=object)}, "pickle"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_refusals(file, fault):
    arrays, message = REFUSED[fault]
    np.savez(file, **arrays)
    with pytest.raises(TrajectoryFileError, match=message):
        read_trajectories(file)


def test_cut_off_file(file):
    np.savez(file, **BY_TRANSITION)
    file.write_bytes(file.read_bytes()[:-30])
    with pytest.raises(TrajectoryFileError, match="cut off"):
        read_trajectories(file)


@pytest.mark.parametrize(("dtype", "rows"), [(np.float64, 100_000), (np.int8, 10_000)])
def test_small_file_that_expands_past_the_limit(file, monkeypatch, dtype, rows):
    np.savez_compressed(file, states=np.zeros(rows + 1, dtype), actions=np.zeros(rows, dtype))
    monkeypatch.setattr(limits, "MAX_BYTES", 50_000)
    with pytest.raises(TrajectoryFileError, match="expand to"):
        read_trajectories(file)


def test_header_that_claims_more_than_the_limit(file):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 4)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("states.npy", header.getvalue())
        archive.writestr("actions.npy", header.getvalue())
    with pytest.raises(TrajectoryFileError, match="limit of 2 GiB"):
        read_trajectories(file)
