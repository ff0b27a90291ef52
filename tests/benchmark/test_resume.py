"""Interrupted runs."""

import json
from pathlib import Path

import pytest

from latent_envs.benchmark import results, runner

LINE = "--env my_project:Line-v0 --agent random --agent my_project:interrupted --episodes 12"


@pytest.fixture
def interrupt(bench, monkeypatch):
    def run(**options):
        with monkeypatch.context() as patch:
            patch.setenv("INTERRUPT", "1")
            stopped = bench(LINE, **options)
        assert stopped.code == 130
        assert "1 of 2 rows" in stopped.err
        assert "random" in stopped.out

    return run


def test_finished_rows_are_kept_and_not_run_again(bench, interrupt, monkeypatch):
    whole = bench(LINE).rows
    interrupt()
    kept = json.loads(Path("out.json").read_text())
    assert (kept["complete"], kept["results"]) == (False, whole[:1])
    played, play = [], runner.play_chunk
    monkeypatch.setattr(runner, "play_chunk", lambda *task: played.append(task[0]) or play(*task))
    assert bench(f"{LINE} --resume").rows == whole
    assert {scenario.agent for scenario in played} == {"my_project:interrupted"}
    assert json.loads(Path("out.json").read_text())["complete"] is True


def test_a_run_with_only_a_csv_file_resumes_too(bench, interrupt):
    outputs = ("--csv", "out.csv")
    interrupt(outputs=outputs)
    assert "resuming with 1 of 2" in bench(f"{LINE} --resume", outputs).err
    assert [path.name for path in Path().glob("out.*")] == ["out.csv"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("--seed 1", "seed was 0, and is now 1"),
        ("--episodes 13", "episodes was 12"),
        ("--env-kwargs gain=1", "env_kwargs"),
        ("--reset-options x=1", "reset_options"),
        ("--safe 0::1", "safe was"),
        ("--max-steps 4", "max_steps"),
    ],
)
def test_rows_from_other_settings_are_refused_and_left_alone(bench, interrupt, change, cause):
    interrupt()
    before = Path("out.json").read_bytes()
    assert cause in bench(f"{LINE} --resume {change}").refusal
    assert Path("out.json").read_bytes() == before


def test_rows_from_edited_code_are_refused(bench, interrupt):
    interrupt()
    with Path("my_project.py").open("a") as file:
        file.write("EDITED = True\n")
    assert "sources was" in bench(f"{LINE} --resume").refusal


def test_forgetting_resume_loses_nothing(bench, interrupt):
    interrupt()
    before = Path("out.json").read_bytes()
    assert "out.json.bak" in bench(LINE).err
    assert Path("out.json.bak").read_bytes() == before


@pytest.mark.parametrize(
    "content", ['{"results": [', "[]", '{"format_version": 1, "version": "0.1.0", "results": [{}]}']
)
def test_a_damaged_file_is_refused(bench, content):
    Path("out.json").write_text(content)
    assert "damaged" in bench(f"{LINE} --resume").refusal


def test_resume_needs_a_file_name_but_not_yet_a_file(bench):
    assert "--resume needs" in bench(f"{LINE} --resume", outputs=()).refusal
    assert len(bench(f"{LINE} --resume").rows) == 2


def test_a_file_of_format_version_1_opens_whole():
    path = Path(__file__).with_name("results-version-1.json")
    made_by, rows = results.read_results(path)
    again = json.loads(results.as_json(rows, complete=True))["results"]
    assert (made_by, again) == ("0.1.0", json.loads(path.read_text())["results"])


def test_a_newer_format_is_refused(bench):
    Path("out.json").write_text('{"format_version": 2}')
    assert "newer format version 2" in bench(f"{LINE} --resume").refusal
