"""The ``latent-envs`` command. Each subcommand has a module here."""

import codecs
import io
import sys
import unicodedata
from typing import Annotated

import typer

from latent_envs.cli import bench, certify, plot, rl, train
from latent_envs.cli.options import repeatable
from latent_envs.errors import InvalidInputError, LatentEnvsError, MissingExtraError
from latent_envs.user_code import import_module

_ASCII = {"≤": "<=", "≥": ">=", "−": "-", "–": "-", "‖": "|", "∞": "inf", "·": "*", "⁺": "+"}

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.callback()
def latent_envs(
    modules: Annotated[
        list[str] | None,
        repeatable(
            "--import", "MODULE", "Import this first, to register your systems or families."
        ),
    ] = None,
) -> None:
    """Measure, learn and prove latent-space safety filters."""
    for name in modules or ():
        import_module(name)


for command in (bench.bench, train.train, certify.certify, plot.plot, rl.rl):
    app.command()(command)


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    """What stands for symbols that a stream's encoding lacks, as on Windows when it is piped."""
    assert isinstance(error, UnicodeEncodeError)
    words = []
    for symbol in error.object[error.start : error.end]:
        name = unicodedata.name(symbol, "")
        plain = unicodedata.normalize("NFKD", symbol).encode("ascii", "ignore").decode()
        spelled = name.split()[-1].lower() if name.startswith("GREEK") else plain
        words.append(_ASCII.get(symbol) or spelled or "?")
    return "".join(words), error.end


def main() -> None:
    """Exit with 1 if a result does not hold, and with 2 for bad input."""
    codecs.register_error("latent-envs", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and "utf" not in stream.encoding.lower():
            stream.reconfigure(errors="latent-envs")
    try:
        app(prog_name="latent-envs")
    except LatentEnvsError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InvalidInputError | MissingExtraError) else 1)
