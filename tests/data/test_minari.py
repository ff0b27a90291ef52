"""A Minari data set, recorded here, gives the steps that its environment took."""

import json
import sys

import gymnasium as gym
import minari
import numpy as np
import pytest
from minari.data_collector import EpisodeBuffer

from latent_envs.data import limits, read_trajectories
from latent_envs.errors import MissingExtraError, TrajectoryFileError

# Minari asks for an author, a description and so on.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:minari")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    return tmp_path / "tiny-v0"


def buffer(observations, actions, steps, infos=None):
    return EpisodeBuffer(
        observations=observations,
        actions=actions,
        rewards=[0.0] * steps,
        terminations=[False] * steps,
        truncations=[False] * (steps - 1) + [True],
        infos=infos,
    )


@pytest.fixture
def pendulum(folder):
    """A data set with episodes of three steps and of two, and those steps as a table."""
    env = gym.make("Pendulum-v1")
    env.action_space.seed(0)
    buffers, table = [], []
    for steps in (3, 2):
        states, actions = [env.reset(seed=steps)[0]], []
        for _ in range(steps):
            actions.append(env.action_space.sample())
            states.append(env.step(actions[-1])[0])
            table.append([*states[-2], *actions[-1], *states[-1]])
        buffers.append(buffer(states, actions, steps))
    return minari.create_dataset_from_buffers(folder.name, buffers, env), table


def as_table(runs):
    return np.hstack([runs.states, runs.actions, runs.next_states]).tolist()


def test_object_and_folder(folder, pendulum):
    dataset, table = pendulum
    for source in (dataset, folder, str(folder / "data")):
        runs = read_trajectories(source)
        assert as_table(runs) == table
        assert runs.episodes.tolist() == [0, 0, 0, 1, 1]
        assert (runs.states.dtype, runs.episodes.dtype) == (np.float64, np.int64)


def test_chosen_episodes(pendulum):
    dataset, table = pendulum
    runs = read_trajectories(dataset.filter_episodes(lambda episode: len(episode) == 2))
    assert (as_table(runs), runs.episodes.tolist()) == (table[3:], [0, 0])
    with pytest.raises(TrajectoryFileError, match="no steps"):
        read_trajectories(dataset.filter_episodes(lambda episode: False))


def create(folder, observations, space, infos=None):
    return minari.create_dataset_from_buffers(
        folder.name,
        [buffer(observations, [1, 0], 2, infos)],
        observation_space=space,
        action_space=gym.spaces.Discrete(2),
    )


def test_nested_observations(folder):
    box = gym.spaces.Box(-9, 9, (1,))
    space = gym.spaces.Dict(arm=gym.spaces.Tuple([box, box]), goal=box)
    first, second, goal = np.arange(1.0, 10).reshape(3, 3, 1)
    observations = {"goal": goal, "arm": (first, second)}
    create(folder, observations, space)
    assert as_table(read_trajectories(folder)) == [[1, 4, 7, 1, 2, 5, 8], [2, 5, 8, 0, 3, 6, 9]]
    runs = read_trajectories(folder, state_columns="observations/goal, observations/arm/0")
    assert runs.states.tolist() == [[7, 1], [8, 2]]
    with pytest.raises(TrajectoryFileError, match="no array 'goal' among 'observations/arm/0'"):
        read_trajectories(folder, state_columns="goal")


def test_actions_that_a_filter_changed(folder):
    infos = {"applied_action": np.array([0, 1, 1]), "state": np.array([4, 5, 6])}
    dataset = create(folder, [1, 2, 3], gym.spaces.Discrete(4), infos)
    with pytest.raises(TrajectoryFileError, match="episode 0: a filter changed"):
        read_trajectories(dataset)
    runs = read_trajectories(
        dataset, state_columns="infos/state", action_columns="infos/applied_action"
    )
    assert as_table(runs) == [[4, 1, 5], [5, 1, 6]]
    assert as_table(read_trajectories(dataset, action_columns="actions")) == [[1, 1, 2], [2, 0, 3]]


@pytest.mark.parametrize(
    ("observations", "space", "message"),
    [
        (np.array([[1], [np.nan], [3]]), gym.spaces.Box(0, 9, (1,)), r"index \[1, 0\]: nan"),
        (["a", "b", "c"], gym.spaces.Text(1), "real numbers"),
    ],
)
def test_observations_that_are_not_numbers(folder, observations, space, message):
    with pytest.raises(TrajectoryFileError, match=f"episode 0: .*{message}"):
        read_trajectories(create(folder, observations, space))


@pytest.mark.usefixtures("pendulum")
class TestFolders:
    @pytest.mark.parametrize("name", ["main_data.hdf5", "metadata.json"])
    def test_cut_off_file(self, folder, name):
        file = folder / "data" / name
        file.write_bytes(file.read_bytes()[:200])
        with pytest.raises(TrajectoryFileError, match="tiny-v0: Minari cannot read"):
            read_trajectories(folder)

    def test_no_environment_is_made(self, folder):
        file = folder / "data" / "metadata.json"
        metadata = json.loads(file.read_text())
        del metadata["action_space"]
        file.write_text(json.dumps(metadata))
        with pytest.raises(TrajectoryFileError, match="would run the code"):
            read_trajectories(folder)

    def test_size_limit(self, folder, monkeypatch):
        monkeypatch.setattr(limits, "MAX_BYTES", 100)
        with pytest.raises(TrajectoryFileError, match="up to episode 1 take 160 bytes"):
            read_trajectories(folder)

    @pytest.mark.parametrize(
        ("package", "extra"), [("minari", r"latent-envs\[minari\]"), ("h5py", r"minari\[hdf5\]")]
    )
    def test_missing_package(self, folder, monkeypatch, package, extra):
        monkeypatch.setitem(sys.modules, package, None)
        monkeypatch.delitem(sys.modules, "minari.dataset._storages.hdf5_storage")
        with pytest.raises(MissingExtraError, match=f'pip install "{extra}"'):
            read_trajectories(folder)
