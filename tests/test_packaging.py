"""The package as users install it. Its dependencies are borrowed from this environment."""

import json
import os
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir")
FOLDERS = {"latent_envs": "", "wrappers": "wrappers", "agents": "agents"}


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def files_under(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    return {
        path.relative_to(folder): path.read_bytes()
        for path in found
        if "__pycache__" not in path.parts
    }


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A repository with the working tree's sources, so that the build leaves nothing here."""
    folder = tmp_path_factory.mktemp("source")
    for name in FOLDERS:
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    author = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for command in (("init",), ("add", "."), (*author, "commit", "--no-gpg-sign", "-m", "Test")):
        run("git", *command, cwd=folder)
    return folder


def install(requirement, target):
    run(*PIP, "install", *OFFLINE, "--no-compile", "--target", target, requirement)
    return target


@pytest.fixture(scope="module")
def installed(source, tmp_path_factory):
    wheels = tmp_path_factory.mktemp("wheels")
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", wheels, source)
    return install(next(wheels.glob("*.whl")), tmp_path_factory.mktemp("installed"))


def test_the_wheel_holds_every_source_file_under_one_name(source, installed):
    expected = {
        place / path for name, place in FOLDERS.items() for path in files_under(source / name)
    }
    assert set(files_under(installed / "latent_envs")) == expected
    tops = {path.name for path in installed.iterdir() if path.suffix != ".dist-info"}
    assert tops == {"latent_envs", "bin"}


def test_a_git_url_installs_the_same_files(source, installed, tmp_path):
    install(f"git+{source.as_uri()}", tmp_path)
    assert files_under(tmp_path / "latent_envs") == files_under(installed / "latent_envs")


def test_bench_runs_without_extras_beside_a_users_own_wrappers_and_agents(installed, tmp_path):
    for name in ("wrappers", "agents"):
        (tmp_path / f"{name}.py").write_text(f"raise SystemExit('imported your {name}.py')")
    for name in ("torch", "stable_baselines3", "matplotlib", "pygame", "ray"):
        (tmp_path / f"{name}.py").write_text(f"raise ModuleNotFoundError('{name}')")
    # -S skips the .pth files, through which an editable install would lend the checkout.
    command = (sys.executable, "-S", installed / "bin" / "latent-envs")
    path = os.pathsep.join([str(tmp_path), str(installed), *site.getsitepackages()])
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": path}}
    bench = ["bench", "--episodes", "1", "--agent", "adversarial", "--jobs", "1"]
    run(*command, *bench, "--filter", "none", "--filter", "cbf", "--json", "out.json", **options)
    rows = json.loads((tmp_path / "out.json").read_text())["results"]
    assert {(row["env"], row["filter"], row["violating_episodes"]) for row in rows} == {
        (env_id, *outcome)
        for env_id in ("LatentTwoCar-v0", "LatentCartpole-v0")
        for outcome in (("none", 1), ("cbf", 0))
    }
    with pytest.raises(AssertionError, match=r'pip install "latent-envs\[plot\]"'):
        run(*command, "plot", "two-car", **options)
