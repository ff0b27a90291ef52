"""Running ``latent-envs bench`` from the folder of a user's project."""

import json
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import gymnasium
import pytest
from commands import run_command


@dataclass
class Run:
    code: int
    out: str
    err: str

    @property
    def rows(self):
        assert self.code == 0, self.err
        return json.loads(Path("out.json").read_text(), parse_constant=pytest.fail)["results"]

    @property
    def row(self):
        (row,) = self.rows
        return row

    @property
    def refusal(self):
        assert self.code == 2
        assert self.out == ""
        return self.err


@pytest.fixture
def project(tmp_path, monkeypatch):
    shutil.copy(Path(__file__).parent / "project" / "my_project.py", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    known = set(gymnasium.registry)
    yield tmp_path
    if sys.modules.pop("my_project", None):
        for name in {"Line-v0", "Silent-v0", "Endless-v0", "Switch-v0"} - known:
            gymnasium.registry.pop(name)


def _arguments(line, more):
    """Three episodes, unless the line says otherwise."""
    return ["bench", "--episodes", "3", *more, *shlex.split(line)]


@pytest.fixture
def bench(project, capsys):
    """Run in this process."""

    def run(line, outputs=("--json", "out.json")):
        return Run(run_command(*_arguments(line, outputs)) or 0, *capsys.readouterr())

    return run


@pytest.fixture
def command(project):
    """Run the installed script, which unlike ``python -m`` does not search the current folder."""

    def run(line, env=None):
        script = Path(sys.executable).with_name("latent-envs")
        arguments = [script, *_arguments(line, ("--json", "out.json"))]
        done = subprocess.run(arguments, capture_output=True, text=True, env=env, timeout=600)
        return Run(done.returncode, done.stdout, done.stderr)

    return run
