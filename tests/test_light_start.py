"""Importing loads little, and no step waits for the compiler."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
KERNEL = """
from latent_envs.compiled import compiled

@compiled
def twice(x):
    return 2 * x

print(twice(21), sum(twice.stats.cache_hits.values()))
"""


def python(*arguments, cwd=None, **variables):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(command, env=os.environ | variables, cwd=cwd).decode("cp1252")


def test_the_import_loads_no_library_that_gymnasium_does_not():
    code = "import sys, {}; print(*{{name.partition('.')[0] for name in sys.modules}})"
    ours, peer = (
        set(python("-c", code.format(name)).split()) for name in ("latent_envs", "gymnasium")
    )
    assert ours - peer - sys.stdlib_module_names == {"latent_envs"}


def test_no_step_compiles_or_loads_a_kernel():
    folder = Path(__file__).parents[1] / "measurements"
    table = python("-c", "import light_start; light_start.report_steps([])", cwd=folder)
    counts = {row.split("|")[1]: int(row.split("|")[3]) for row in table.splitlines()[2:]}
    assert len(counts) > 10
    assert counts == dict.fromkeys(counts, 0)


def test_a_cache_that_is_damaged_or_out_of_reach_only_costs_time(tmp_path):
    script, cache = tmp_path / "kernel.py", tmp_path / "cache"
    script.write_text(KERNEL)
    assert python(script, NUMBA_CACHE_DIR=str(cache)).split() == ["42", "0"]
    for pattern in ("*.nbc", "*.nbi"):
        next(cache.rglob(pattern)).write_bytes(b"")
        assert python(script, NUMBA_CACHE_DIR=str(cache)).split() == ["42", "0"]
    assert python(script, NUMBA_CACHE_DIR=str(cache)).split() == ["42", "1"]
    # No folder can be made inside a file, whoever runs the test.
    (tmp_path / "__pycache__").touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(script / "home"))
    assert python(script, **nowhere).split() == ["42", "0"]


def test_help_prints_in_a_windows_code_page():
    text = python("-m", "latent_envs", "train", "--help", PYTHONIOENCODING="cp1252")
    assert "--first-axis" in text
    assert "|E(0)|" in text
