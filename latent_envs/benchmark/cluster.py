"""A running Ray cluster as joblib's back end."""

import contextlib
import logging
import os
import socket
from collections.abc import Iterator
from urllib.parse import urlsplit

import joblib

from latent_envs.errors import InvalidInputError
from latent_envs.extras import require

_CONNECT_SECONDS = 10.0


@contextlib.contextmanager
def ray_backend(address: str, jobs: int) -> Iterator[int]:
    """Send joblib's work to the cluster, and yield how many workers to use; -1 asks for all."""
    ray = require("ray", "ray")
    if address != "auto":
        _require_listening(address)
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        ray.init(address=address, logging_level=logging.ERROR)
    except (ConnectionError, RuntimeError, ValueError) as error:
        raise InvalidInputError(f"cannot join the Ray cluster at {address}: {error}") from error
    try:
        cores = int(ray.cluster_resources().get("CPU", 0))
        workers = cores if jobs == -1 else jobs
        # With one worker, joblib would quietly run everything on this machine.
        if not 2 <= workers <= cores:
            raise InvalidInputError(
                f"--ray needs from 2 workers up to the cluster's {cores} CPUs, got {workers}"
            )
        require("ray.util.joblib", "ray").register_ray()
        with joblib.parallel_config(backend="ray"):
            yield workers
    finally:
        ray.shutdown()


def _require_listening(address: str) -> None:
    """Ray itself retries a dead address for minutes."""
    try:
        parts = urlsplit(address if "//" in address else f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not (host and port):
        raise InvalidInputError(
            f"--ray takes a running cluster's HOST:PORT, or auto, got {address!r}. "
            "For this machine alone, use --jobs."
        )
    try:
        socket.create_connection((host, port), _CONNECT_SECONDS).close()
    except OSError as error:
        raise InvalidInputError(f"no Ray cluster answers at {address}: {error}") from error
