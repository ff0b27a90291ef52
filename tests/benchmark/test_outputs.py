"""The table, the CSV file and the report."""

import base64
import csv
import dataclasses
import io
import sys
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest

from latent_envs.benchmark import report
from latent_envs.benchmark.recorder import Episode
from latent_envs.benchmark.results import as_csv
from latent_envs.benchmark.scenario import Scenario
from latent_envs.benchmark.score import Row, Score, Tally
from latent_envs.benchmark.table import print_tables

LINE = "--env my_project:Line-v0"


def row_named(name, episodes=1, unsafe=1, margin=-0.5):
    tally = Tally.of(Episode(steps=8, total_reward=-3.0, margin=margin), 0)
    tally = dataclasses.replace(tally, episodes=episodes, violating=unsafe)
    return Row(Scenario(env=name, agent=name, episodes=episodes, max_steps=8), Score.of(tally))


class Page(HTMLParser):
    def __init__(self, content):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(content)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_table_shows_markup_and_control_characters_as_text(capsys):
    print_tables([row_named("[bold]a[/x]:smile:\x1b[2J\n")])
    assert capsys.readouterr().out.count(r"[bold]a[/x]:smile:\x1b[2J\n") == 2


def test_a_narrow_terminal_folds_names_and_keeps_numbers(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "dumb")
    monkeypatch.setenv("COLUMNS", "80")
    print_tables([row_named("w" * 70, episodes=10_000, unsafe=9_999)])
    lines = capsys.readouterr().out.splitlines()
    assert max(map(len, lines)) <= 80
    assert "".join(lines).count("w") >= 140
    assert any("9999/10000 99.9-99.9 -0.500" in line for line in lines)


def test_rounding_hides_no_violation(capsys):
    print_tables([row_named("a", episodes=100_000, margin=-2e-7)])
    assert "1/100000 <.01-<.01 -2e-07" in capsys.readouterr().out


def test_a_pipe_that_takes_ascii_only(monkeypatch):
    pipe = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr(sys, "stdout", pipe)
    print_tables([row_named("é")])
    assert rb"\xe9" in pipe.buffer.getvalue()


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", " =1", "\r=1"])
def test_a_name_is_no_formula_and_numbers_stay_numbers(name):
    (record,) = csv.DictReader(io.StringIO(as_csv([row_named(name)]), newline=""))
    assert (record["agent"], record["min_margin"]) == (f"'{name}", "-0.5")


def test_the_csv_file_holds_the_same_rows_as_the_json_file(bench):
    rows = bench(f"{LINE} --agent random --agent my_project:forward --csv out.csv").rows
    records = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert [list(record) for record in records] == [list(row) for row in rows]
    assert [float(item["mean_return"]) for item in records] == [row["mean_return"] for row in rows]
    assert records[0]["flagged_episodes"] == ""


def test_the_report_stands_alone_and_replays_the_worst_episode(bench):
    line = "--env LatentTwoCar-v0 --agent proportional --filter none --filter cbf --max-steps 80"
    unfiltered, _ = bench(f"{line} --report out.html").rows
    page = Page(Path("out.html").read_text(encoding="utf-8"))
    assert len(page.links) == 3
    assert all(link.startswith("data:image/svg+xml") for link in page.links)
    text = " ".join(page.texts)
    assert f"filter none, episode {unfiltered['worst_episode']} " in text
    assert f"the least margin was {unfiltered['min_margin']:.3f}" in text
    assert "replay differs" not in text


def test_the_report_admits_that_a_replay_differs(bench):
    assert bench(f"{LINE} --agent my_project:unseeded --sweep gain=1,2 --report out.html").code == 0
    assert "replay differs" in Path("out.html").read_text(encoding="utf-8")


def test_names_stay_text_in_the_report(project, monkeypatch):
    name = '"><script>$\\x$ & 車</script>'
    real = Scenario(env="my_project:Line-v0", episodes=1)
    replayed = report.replay(real, 0)
    monkeypatch.setattr(report, "replay", lambda *_: replayed)
    page = Page(report.as_html([row_named(name)]))
    assert "script" not in page.tags
    assert page.texts.count(name) == 2
    chart = ElementTree.fromstring(base64.b64decode(page.links[0].partition(",")[2]))
    assert f"{name} · none" in list(chart.itertext())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--json absent/out.json", "does not exist"),
        ("--csv absent/out.csv", "does not exist"),
        ("--report .", "is a folder"),
        ("--csv ./out.json", "names that file too"),
        ("--model my_project.py --csv my_project.py", "names that file too"),
    ],
)
def test_output_paths_are_checked_before_any_episode(bench, options, cause):
    assert cause in bench(f"{LINE} --agent my_project:broken {options}").refusal


def test_a_report_without_matplotlib_is_refused_before_any_episode(bench, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "[plot]" in bench(f"{LINE} --agent my_project:broken --report out.html").refusal
