"""A CSV with no episode column is one run, and no transition crosses a gap in time."""

import csv

import numpy as np
import pytest

from latent_envs.data import csv_rows, read_trajectories
from latent_envs.errors import InvalidInputError, TrajectoryFileError

ONE_RUN = "x0,u0\n0.5,1\n1.5,2\n2.5,\n"


@pytest.fixture(params=[1, csv_rows.BLOCK_CELLS])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(csv_rows, "BLOCK_CELLS", request.param)

    def read(content, **options):
        file = tmp_path / "runs.csv"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trajectories(file, **options)

    return read


def timed(times, name="time", episodes=None):
    """A log whose state is the number of its row."""
    rows = [f'"{time}",{row},1' for row, time in enumerate(times)]
    if episodes is None:
        return "\n".join([f"{name},x0,u0", *rows])
    return "\n".join([f"episode,{name},x0,u0", *map("{},{}".format, episodes, rows)])


def breaks(runs, rows):
    """The rows that no transition leads to, apart from the first."""
    assert np.array_equal(runs.next_states, runs.states + 1)
    return sorted(set(range(1, rows)) - set(runs.next_states.ravel()))


@pytest.mark.parametrize(
    "content",
    [
        ONE_RUN,
        ONE_RUN.encode("utf-16"),
        ONE_RUN.encode("utf-8-sig"),
        ONE_RUN.replace(",", ";").replace(".", ","),
        "A log of x0 and u0\n\n" + ONE_RUN,
        ONE_RUN.replace("u0\n", "u0\nm,N\n"),
        "run,x0,u0\n7,0.5,1\n7.0,1.5,2\n7,2.5,\n",
        "x0,u0,done\n0.5,1,False\n1.5,2,True\n2.5,,\n",
        "step,time,x0,u0\n0,9,0.5,1\n1,9,1.5,2\n2,10,2.5,\n",
    ],
)
def test_one_run(read, content):
    runs = read(content)
    table = np.hstack([runs.states, runs.actions, runs.next_states])
    assert table.tolist() == [[0.5, 1, 1.5], [1.5, 2, 2.5]]
    assert runs.episodes.tolist() == [0, 0]


def test_a_repeated_header_starts_a_run(read):
    assert read(ONE_RUN * 2).episodes.tolist() == [0, 0, 1, 1]


def test_a_header_with_an_episode_wins_over_a_title_with_none(read):
    assert read("x0,u0\nepisode,x0,u0\n0,1,2\n0,3,\n").next_states.tolist() == [[3]]


RNG = np.random.default_rng(0)
KEPT = np.flatnonzero(RNG.random(200) > 0.2)
CLOCKS = {
    "steady": (np.cumsum([0.1] * 50), []),
    "jump": ([0, 0.1, 0.2, 5, 5.1], [3]),
    "one lost row": ([0, 0.1, 0.2, 0.4, 0.5], [3]),
    "many lost rows": (KEPT, (np.flatnonzero(np.diff(KEPT) > 1) + 1).tolist()),
    "many jumps": ([100 * run + step for run in range(6) for step in range(2)], [2, 4, 6, 8, 10]),
    "starts again": ([0, 1, 2, 0, 1], [3]),
    "many short runs": ([0, 1] * 5, [2, 4, 6, 8]),
    "swapped rows": ([0, 1, 2, 4, 3, 5, 6, 7], [3, 4, 5]),
    "jitter": (np.arange(200) + RNG.uniform(-0.4, 0.4, 200), []),
    "jitter and a jump": (np.r_[:50, 60:99] + RNG.uniform(-0.3, 0.3, 89), [50]),
    "rounded": ([f"{step / 80:.2f}" for step in range(100)], []),
    "decimal commas": (["0,1", "0,2", "0,9", "1,0"], [2]),
    "thousands": (["998", "999", "1,000", "1,001"], []),
    "iso dates": ([f"2026-01-0{day}T10:00:0{s}Z" for day in (1, 2) for s in (day, day + 1)], [2]),
    "midnight": (["1/2/26 23:59:58", "1/2/26 23:59:59", "1/3/26 0:00:00", "1/3/26 0:00:09"], [3]),
    "another day": (["1.2.26 9:00:00", "1.2.26 9:00:01", "2.2.26 9:00:02", "2.2.26 9:00:03"], [2]),
    "afternoon": (["12:58 PM", "12:59 PM", "1:00 PM", "1:01 AM"], [3]),
    "midnight with no date": (["23:59:58.5", "23:59:59.5", "00:00:00.5"], []),
    "words": (["early", "late", "later"], []),
}


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("clock", CLOCKS)
def test_runs_are_split_at_gaps(read, clock, labelled):
    times, expected = CLOCKS[clock]
    runs = read(timed(times, episodes=[0] * len(times) if labelled else None))
    assert breaks(runs, len(times)) == expected
    assert np.array_equal(np.diff(runs.episodes), np.diff(runs.states.ravel()) > 1)


@pytest.mark.parametrize("name", ["t", "Time (s)", "timestamp", "time_ms", "step", "sim_time"])
def test_names_of_the_time(read, name):
    assert breaks(read(timed([0, 1, 7, 8], name)), 4) == [2]


def test_named_time_column(read):
    content = timed([0, 1, 7, 8], "Zeit")
    assert breaks(read(content), 4) == []
    assert breaks(read(content, time_column="zeit"), 4) == [2]


def test_a_run_may_lack_its_action_before_a_gap(read):
    assert read("t,x0,u0\n0,1,5\n1,2,\n0,3,6\n1,4,\n").actions.tolist() == [[5], [6]]


@pytest.mark.parametrize(
    ("times", "name", "episodes", "expected"),
    [
        ([0, 1, 2, 3, 4, 0, 5, 10], "t", [0] * 5 + [1] * 3, [5]),
        ([0, 0, 0, 1, 1, 1, 2], "time", [0] * 7, []),
        (RNG.random(40), "time", [0] * 40, []),
        ([20, 21, 35, 30], "T", [0] * 4, []),
    ],
    ids=["a slower episode", "coarse clock", "a solver's time", "temperature"],
)
def test_columns_that_show_no_gap(read, times, name, episodes, expected):
    assert breaks(read(timed(times, name, episodes)), len(times)) == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("Trial ID,x0,u0\n1,1,1\n1,2,1\n2,3,1\n", {}, "'Trial ID' changes on line 4"),
        ("x0,u0,done\n1,1,0\n2,1,1\n3,1,0\n", {}, "line 3, column 3.*episode ends"),
        ("x0,u0\n1,1\n2,\n3,1\n4,\n", {}, "line 3, column 2.*missing"),
        ("t,x0,u0\n0,1,1\n1,2,1\nTotal,3,2\n", {}, "line 4.*no time step"),
        (ONE_RUN, {"episode_column": "run"}, "no column 'run'"),
        (ONE_RUN, {"time_column": "clock"}, "no column 'clock'.*time_column"),
        (ONE_RUN, {"autoreset": "next-step"}, r"for \.npz"),
        (timed([0, 0, 1, 1]), {}, "line 3, column 1.*time repeats"),
        (timed([3, 2, 1], episodes=[0] * 3), {}, "line 3, column 2.*backward"),
        (timed([0, 5, 2, 9, 1, 7, 3, 4]), {}, "line 4.*out of order"),
        (timed([0, "soon", 2]), {"time_column": "time"}, "line 3.*no number or date"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(TrajectoryFileError, match=message):
        read(content, **options)


@pytest.mark.parametrize("option", ["time_column", "first_axis", "autoreset"])
def test_bad_options(read, option):
    with pytest.raises(InvalidInputError, match=f"{option} must"):
        read(ONE_RUN, **{option: 0})


@pytest.mark.parametrize("cell", ["{}", '"{}"', '"a\n{}"'])
def test_long_cell_in_an_unused_column(read, cell):
    limit = csv.field_size_limit()
    note = cell.format("n" * 140_000)
    assert read(f"episode,x0,u0,note\n0,1,2,{note}\n0,3,,\n").next_states.tolist() == [[3]]
    assert csv.field_size_limit() == limit


def test_cell_over_the_limit_has_the_size_named(read):
    note = ("n" * 600_000 + "\n") * 2
    with pytest.raises(TrajectoryFileError, match=r"line 2.*1,048,576 characters"):
        read(f'episode,x0,u0,note\n0,1,2,"{note}"\n0,3,,\n')
