"""Running the ``latent-envs`` command in this process."""

import sys
from unittest import mock

import pytest

from latent_envs.cli import main


def run_command(*words):
    """The exit code."""
    arguments = ["latent-envs", *map(str, words)]
    with mock.patch.object(sys, "argv", arguments), pytest.raises(SystemExit) as ended:
        main()
    return ended.value.code
