"""A Ray cluster that these tests start, on loopback only."""

import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

# `ray start` reports to its makers even with statistics off, and ray.init() does not.
HEAD = """
import sys, ray
context = ray.init(
    address="local", num_cpus=2, num_gpus=0, include_dashboard=False,
    object_store_memory=100 * 2**20, _temp_dir=sys.argv[1],
)
print(context.address_info["gcs_address"], flush=True)
sys.stdin.read()
ray.shutdown()
"""


@pytest.fixture(scope="module")
def cluster():
    """The cluster's address, and the variables with which to join it."""
    # Ray's socket paths would be too long under pytest's own folders.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        # Without this file, Ray asks the clouds' metadata services where it is running.
        Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        env = {
            **os.environ,
            "HOME": home,
            "RAY_USAGE_STATS_ENABLED": "0",
            # On every system, this selects loopback and stops the search for an outside route.
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        }
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen([sys.executable, "-c", HEAD, home], env=env, **pipes) as head:
            address = head.stdout.readline().strip()
            assert address.startswith("127.0.0.1:")
            yield address, env


def test_a_cluster_gives_the_same_rows(cluster, bench, command, project):
    address, env = cluster
    (project / "pids").mkdir()
    # 17 chunks, which is more than one round of two workers.
    line = "--env my_project:Line-v0 --agent my_project:leaves_its_pid --episodes 165"
    remote = command(f"{line} --ray {address}", env).rows
    assert sorted(path.read_text() for path in Path("pids").iterdir()) == ["local", "ray", "ray"]
    assert remote == bench(line).rows


def test_more_jobs_than_the_cluster_has(cluster, command):
    address, env = cluster
    assert "2 CPUs, got 3" in command(f"--ray {address} --jobs 3", env).refusal


def test_an_address_where_nothing_listens(bench):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        port = reserved.getsockname()[1]
        assert "no Ray cluster answers" in bench(f"--ray 127.0.0.1:{port}").refusal
    assert "HOST:PORT" in bench("--ray local").refusal
