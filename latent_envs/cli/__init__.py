"""The ``latent-envs`` command. Each subcommand has a module here."""

import sys

import typer

from latent_envs.cli import bench, certify, plot, rl, train
from latent_envs.errors import InvalidInputError, LatentEnvsError, MissingExtraError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.callback()
def latent_envs() -> None:
    """Measure, learn and prove latent-space safety filters."""


for command in (bench.bench, train.train, certify.certify, plot.plot, rl.rl):
    app.command()(command)


def main() -> None:
    """Exit with 1 if a result does not hold, and with 2 for bad input."""
    try:
        app(prog_name="latent-envs")
    except LatentEnvsError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InvalidInputError | MissingExtraError) else 1)
