"""CSV files as people save them give the clean file's arrays, or say what is wrong and where."""

import re
from pathlib import Path

import numpy as np
import pytest

from latent_envs.data import csv_rows, limits, read_trajectories
from latent_envs.errors import InvalidInputError, TrajectoryFileError

CLEAN = """\
episode,x0,x1,u0
0,0.5,-1.25,0.75
0,1234.5,2.125,-3
0,0.001,4,
1,-0.25,4.5,1.5
1,7.5,6.5,
"""
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        file = tmp_path / "runs.csv"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trajectories(file, **options)

    return read


def assert_clean(runs):
    assert runs.states.tolist() == [[0.5, -1.25], [1234.5, 2.125], [-0.25, 4.5]]
    assert runs.actions.tolist() == [[0.75], [-3], [1.5]]
    assert runs.next_states.tolist() == [[1234.5, 2.125], [0.001, 4], [7.5, 6.5]]
    assert runs.episodes.tolist() == [0, 0, 1]
    assert (runs.states.dtype, runs.episodes.dtype) == (np.float64, np.int64)


def each_line(template):
    return "".join(template.format(line) + "\n" for line in CLEAN.splitlines())


def relabel(first, second):
    return CLEAN.replace("\n0,", f"\n{first},").replace("\n1,", f"\n{second},")


SAME = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "code page": ("Läufe\n" + relabel("é", "è").replace("1234", "1\xa0234")).encode("cp1252"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "no last line break": CLEAN.rstrip(),
    "decimal commas": GERMAN,
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces between": "# " + CLEAN.replace(",", "  "),
    "spaces around": CLEAN.replace(",", " , "),
    "all quoted": each_line('"{}"').replace(",", '" , "'),
    "capitals": CLEAN.upper(),
    "units": "Episode,x_0 (m),x[1],u0 [N]\n" + BODY,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n \n") + "\x1a",
    "title": 'Runs; "episode 0, and so on\nsep=,\n\n' + CLEAN,
    "comment": CLEAN.replace("1,-0.25", "# second run\n1,-0.25"),
    "trailing commas": each_line("{},"),
    "trailing commas in rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "extra columns": each_line("n,{},n").replace("n,0", '"a,\nb",0'),
    "no cell for the last action": CLEAN.replace(",\n", "\n"),
    "nan for the last action": CLEAN.replace(",\n", ",NaN\n"),
    "number for the last action": CLEAN.replace(",\n", ",9\n"),
    "text episodes": relabel("run b", "run a").replace("run b", "Run B", 1),
    "episodes that are equal as floats": relabel("1.1", "1.10"),
    "episodes beyond float64": relabel(2**60, 2**60 + 1),
    "episode as a float": CLEAN.replace("0,1234", "0.0,1234"),
    "episode of one step": CLEAN.replace("1,-0.25", "5,1,1,\n1,-0.25"),
    "joined logs": CLEAN.replace("1,-0.25", f"\ufeff{HEADER}\n1,-0.25"),
    "thousands by comma": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands by point": GERMAN.replace("1234", "1.234"),
    "thousands by apostrophe": CLEAN.replace("1234", "1'234"),
    "full-width digits": CLEAN.replace("2.125", "\uff12\uff0e125"),
    "line of units": f"{HEADER}\n,m,m/s,N\n{BODY}",
    "code fence": f"```csv\n{CLEAN}```\n",
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "exponents": GERMAN.replace("0,001", "+1,0E-03"),
}


@pytest.mark.parametrize("block_cells", [1, csv_rows.BLOCK_CELLS])
@pytest.mark.parametrize("form", SAME)
def test_same_arrays(read, monkeypatch, form, block_cells):
    monkeypatch.setattr(csv_rows, "BLOCK_CELLS", block_cells)
    assert_clean(read(SAME[form]))


AT_X1 = r"line 3, column 3 \('x1'\): "
REFUSED = {
    "empty cell": (CLEAN.replace("2.125", ""), AT_X1 + "the value is missing"),
    "nan": (CLEAN.replace("2.125", "nan"), AT_X1 + "the value is missing"),
    "infinity": (CLEAN.replace("2.125", "-Inf"), AT_X1 + ".*not finite"),
    "overflow": (CLEAN.replace("2.125", "1e999"), AT_X1 + ".*not finite"),
    "word": (CLEAN.replace("2.125", "high"), AT_X1 + "'high' is not a number"),
    "underscore": (CLEAN.replace("2.125", "2_125"), AT_X1 + ".*not a number"),
    "two marks": (GERMAN.replace("2,125", "2.5"), AT_X1 + ".*line 2 has '0,5'"),
    "thousands or not": (GERMAN.replace("2,125", "2.125"), AT_X1 + ".*ambiguous"),
    "lines count blanks": ("title\n\n" + CLEAN.replace("\n0,1234.5", "\n\n0,"), "line 6, column 2"),
    "no action": (CLEAN.replace("-3", ""), r"line 3, column 4 \('u0'\).*last row"),
    "no episode": (CLEAN.replace("0,1234", ",1234"), "line 3, column 1.*missing"),
    "episode comes back": (CLEAN + "0,1,1,1\n", "line 7, column 1.*began on line 2"),
    "joined logs share a label": (CLEAN + HEADER + "\n1,1,1,1\n", "line 8.*began on line 5"),
    "bare thousands comma": (CLEAN.replace("1234", "1,234"), "line 3, column 5.*quotes"),
    "comma hidden by an empty note": (
        "episode,x0,u0,note\n0,1,2,\n0,1,234,2,\n0,1,2,\n",
        "line 3.*5 cells",
    ),
    "lost cell": ("episode,x0,u0,reward\n0,1,2,3\n0,2,3\n0,1,2,3\n", "line 3.*3 cells"),
    "cut in a number": (CLEAN[:-3], "line 6, column 4.*cut off"),
    "cut in a quote": ('episode,u0,x0\n0,1,1\n0,1,"2.', "line 3, column 3.*cut off"),
    "cut utf-16": (CLEAN.encode("utf-16")[:-1], "cut off"),
    "stray quote": (
        'episode,x0,u0,note\n0,1,2,\n0,1,2,"oh\n0,1,2,\n',
        "line 3, column 4.*quote",
    ),
    "gap": (CLEAN.replace("x1", "x2"), "line 1: no column 'x1'"),
    "counted from one": (CLEAN.replace("x0", "x2"), "no column 'x0'.*state_columns"),
    "duplicate": (CLEAN.replace("x1", "X0"), "line 1: column 3.*duplicate of column 2"),
    "no episode column": (CLEAN.replace("episode", "run"), "line 1: no column 'episode'"),
    "no header": (BODY, "no header"),
    "no rows": (HEADER, "no rows"),
    "no transitions": (HEADER + "\n0,1,2,3\n1,1,2,3\n", "no transitions"),
    "empty": ("", "empty"),
    "endless line": ("0" * 2**21, "line 1 reaches the limit"),
    "gzip": (b"\x1f\x8b\x08", "gzip"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_refusals(read, fault):
    content, message = REFUSED[fault]
    with pytest.raises(TrajectoryFileError, match=rf"runs\.csv: .*{message}"):
        read(content)


def test_columns_are_in_numeric_order(read):
    names = sorted(f"x{number}" for number in range(12))
    row = ",".join(name[1:] for name in names)
    runs = read(f"u0,{','.join(names)},episode\n" + f"1,{row},0\n" * 2)
    assert runs.states.tolist() == [list(range(12))]


@pytest.mark.parametrize(
    ("name", "encoding"), [("Höhe", "utf-8"), ("Höhe", "cp1252"), ("угол", "cp1251")]
)
def test_named_columns(read, name, encoding):
    content = f"Run,{name},speed,force\n{BODY}".encode(encoding)
    options = {"action_columns": "force", "episode_column": "run"}
    assert_clean(read(content, state_columns=[name.upper(), "speed"], **options))
    assert read(content, state_columns=f"speed, {name}", **options).states[0, 0] == -1.25


def test_case_tells_named_columns_apart(read):
    assert_clean(read("episode,v,V,u0\n" + BODY, state_columns=["v", "V"]))


@pytest.mark.parametrize(
    ("whole", "fraction"), [("12,000", "1,234.5"), ("12.000", "1.234,5")], ids=["comma", "point"]
)
def test_a_later_cell_shows_thousands(read, whole, fraction):
    runs = read(f"episode;x0;u0\n0;{whole};1\n0;{fraction};\n")
    assert (runs.states.item(), runs.next_states.item()) == (12000, 1234.5)


def test_options_settle_doubts(read):
    content = "episode;x0;u0\n0;1.234;1\n0;2;\n"
    with pytest.raises(TrajectoryFileError, match=r"line 2, column 2.*ambiguous"):
        read(content)
    assert read(content, decimal=".").states.tolist() == [[1.234]]
    assert read(content, decimal=",").states.tolist() == [[1234]]
    assert read(content.replace(";", ",")).states.tolist() == [[1.234]]
    assert_clean(read(CLEAN.replace(",", ":"), delimiter=":"))
    assert_clean(read(CLEAN.replace(",", "\t"), delimiter="tab"))
    assert_clean(read(CLEAN.encode("cp500"), encoding="cp500"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"encoding": "hex"}, "encoding must"),
        ({"delimiter": ",,"}, "delimiter must"),
        ({"decimal": ";"}, "decimal must"),
        ({"state_columns": []}, "state_columns must"),
        ({"state_columns": {"x0", "x1"}}, "state_columns must"),
        ({"episode_column": 0}, "episode_column must"),
        ({"state_columns": ["x0"], "action_columns": ["x0"]}, "asked for twice"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(InvalidInputError, match=message):
        read(CLEAN, **options)


def test_long_file_is_read_bit_for_bit(tmp_path):
    steps = np.random.default_rng(0).normal(size=(300, 100, 3))
    table = np.column_stack([np.repeat(np.arange(300), 100), steps.reshape(-1, 3)])
    np.savetxt(tmp_path / "runs.csv", table, delimiter=",", header=HEADER)
    runs = read_trajectories(tmp_path / "runs.csv")
    assert np.array_equal(runs.states, steps[:, :-1, :2].reshape(-1, 2))
    assert np.array_equal(runs.actions, steps[:, :-1, 2:].reshape(-1, 1))
    assert np.array_equal(runs.next_states, steps[:, 1:, :2].reshape(-1, 2))
    assert np.array_equal(runs.episodes, np.repeat(np.arange(300), 99))


def test_size_limit(tmp_path, read, monkeypatch):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(2 * 1024**3 + 1)
    with pytest.raises(TrajectoryFileError, match="limit of 2 GiB"):
        read_trajectories(tmp_path / "large.csv")
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    with pytest.raises(TrajectoryFileError, match="numbers up to line 101 take 2,400 bytes"):
        read(HEADER + "\n" + "0,1,1,1\n" * 100)


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(TrajectoryFileError, match=r"cannot read .*absent\.csv"):
        read_trajectories(tmp_path / "absent.csv")
    with pytest.raises(TrajectoryFileError, match="folder"):
        read_trajectories(tmp_path)


def test_example_in_the_manual(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "logged-data.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    Path("runs.csv").write_text(re.search(r"```csv[^\n]*\n(.*?)```", page, re.DOTALL)[1])
    scope = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], scope)
    assert scope["runs"].actions.tolist() == [[0.5], [-0.5], [1.0]]
    assert scope["runs"].episodes.tolist() == [0, 0, 1]
