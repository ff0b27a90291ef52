"""``latent-envs train``."""

import contextlib
import dataclasses
import inspect
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from latent_envs import agents, registry
from latent_envs.benchmark.cluster import ray_backend
from latent_envs.cli.options import (
    EnvKwargs,
    ResetOptions,
    Safe,
    Seed,
    output,
    parse_numbers,
    parse_settings,
)
from latent_envs.cli.summary import describe_certificate
from latent_envs.data import read_trajectories
from latent_envs.errors import InvalidInputError, TrainingError
from latent_envs.families.neural.learning.options import NeuralOptions
from latent_envs.files import require_writable
from latent_envs.learning import training
from latent_envs.models import grading
from latent_envs.tasks.task import make_env
from latent_envs.user_code import import_object

_LOG, _PAPER, _RECOVERY = "Logged runs", "The paper's architecture", "The recovery architecture"


def _text(metavar: str, text: str, panel: str | None = None) -> Any:
    return Option(metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


def train(
    out: Annotated[Path, output("--out", "The model file to write.")],
    env: Annotated[str | None, _text("ID", "An environment's id, or module:Id.")] = None,
    latent_dim: Annotated[str, Option(metavar="N", help="The latent size, or auto.")] = "auto",
    seed: Seed = 0,
    safe: Safe = None,
    operating_point: Annotated[str | None, _text("X,...", "The observation to hold.")] = None,
    operating_action: Annotated[str | None, _text("U,...", "The action that holds it.")] = None,
    reset_options: ResetOptions = None,
    env_kwargs: EnvKwargs = None,
    architecture: Annotated[
        str,
        Option(metavar="NAME", help="auto, or a family: linear, widest, sensed, paper, recovery."),
    ] = "auto",
    env_steps: Annotated[
        int, Option(metavar="N", help="Steps that explore the environment.")
    ] = 120_000,
    prove: Annotated[
        bool | None,
        Option(help="End in a proof; the default for a linear model of known equations."),
    ] = None,
    policy: Annotated[
        list[str] | None,
        _text("AGENT", "A policy to leave room for: a name, a file or module:callable.", _RECOVERY),
    ] = None,
    effort: Annotated[float, _text("X", "Scales the training. Default: 1.", _RECOVERY)] = 1.0,
    history: Annotated[
        int | None, _text("K", "Observations to read. Default: 3 pictures, or else 1.", _RECOVERY)
    ] = None,
    jobs: Annotated[
        int | None,
        _text("J", "Workers; -1 is one a core. By default 1, or all of Ray's.", _RECOVERY),
    ] = None,
    ray: Annotated[
        str | None, _text("ADDRESS", "Collect on this Ray cluster: HOST:PORT or auto.", _RECOVERY)
    ] = None,
    data: Annotated[
        str | None, _text("FILE", "Learn from this .csv, .npz or Minari folder alone.", _LOG)
    ] = None,
    action_bounds: Annotated[
        str | None, _text("LOW,HIGH", "Without --env; else the log's range.", _LOG)
    ] = None,
    state_columns: Annotated[str | None, _text("A,B", "If not x0, x1, ...", _LOG)] = None,
    action_columns: Annotated[str | None, _text("A,B", "If not u0, u1, ...", _LOG)] = None,
    episode_column: Annotated[str | None, _text("NAME", "If not episode.", _LOG)] = None,
    time_column: Annotated[str | None, _text("NAME", "If not t, time or step.", _LOG)] = None,
    first_axis: Annotated[
        str | None, _text("AXIS", "Of an .npz with three: episode or time.", _LOG)
    ] = None,
    autoreset: Annotated[
        str | None, _text("MODE", "Of an .npz: next-step, same-step or disabled.", _LOG)
    ] = None,
    encoding: Annotated[str | None, _text("NAME", "Such as cp1252.", _LOG)] = None,
    delimiter: Annotated[str | None, _text("CHAR", "A character, or tab.", _LOG)] = None,
    decimal: Annotated[str | None, _text("CHAR", "A point or a comma.", _LOG)] = None,
    **paper: Any,
) -> None:
    """Learn a latent model, a controller and a certificate."""
    checkpoint = require_writable(out).with_name(out.name + ".checkpoint")
    layout: dict[str, Any] = {
        "state_columns": state_columns,
        "action_columns": action_columns,
        "episode_column": episode_column,
        "time_column": time_column,
        "first_axis": first_axis,
        "autoreset": autoreset,
        "encoding": encoding,
        "delimiter": delimiter,
        "decimal": decimal,
    }
    if data is None and any(layout.values()):
        raise InvalidInputError("the options that describe a log need --data")
    if data is not None and out.exists() and Path(data).exists() and out.samefile(data):
        raise InvalidInputError(f"--out would overwrite the log {data}")
    arguments = parse_settings(env_kwargs or (), "--env-kwargs")
    policies = [_policy(name, env, arguments) for name in policy or ()]
    cluster = contextlib.ExitStack()
    if jobs is None:
        jobs = 1 if ray is None else -1
    try:
        if ray is not None:
            jobs = cluster.enter_context(ray_backend(ray, jobs))
        model = training.train(
            env,
            int(latent_dim) if latent_dim.isdecimal() else latent_dim,
            data=None if data is None else read_trajectories(data, **layout),
            safe=safe,
            operating_point=parse_numbers(operating_point, "--operating-point"),
            operating_action=parse_numbers(operating_action, "--operating-action"),
            reset_options=parse_settings(reset_options or (), "--reset-options") or None,
            env_kwargs=arguments,
            action_bounds=parse_numbers(action_bounds, "--action-bounds"),
            architecture=architecture,
            env_steps=env_steps,
            prove=prove,
            seed=seed,
            paper_options={name: value for name, value in paper.items() if value is not None},
            checkpoint=checkpoint,
            report=lambda line: print(line, file=sys.stderr),
            policies=policies,
            effort=effort,
            jobs=jobs,
            history=history,
        )
    except TrainingError as error:
        # Resuming would only fail in the same way.
        checkpoint.unlink(missing_ok=True)
        raise TrainingError(f"training failed: {error}") from error
    finally:
        cluster.close()
    grading.restamped(
        model, recipe={**model.recipe, "command": _command(out, data, *(policy or ()))}
    ).save(out)
    checkpoint.unlink(missing_ok=True)
    print(f"wrote {out}, with latent size {model.latent_size}")
    for certificate in model.certificates.values():
        print(describe_certificate(certificate))


def _policy(name: str, env: str | None, arguments: dict[str, Any]) -> Any:
    if name in registry.AGENTS and env is not None:
        return registry.AGENTS[name](make_env(env, arguments))
    if Path(name).is_file():
        return agents.load_agent(name, strict=True)
    if ":" not in name:
        raise InvalidInputError(
            f"no policy {name!r}: it is not a file, nor module:callable, nor one of "
            f"{', '.join(registry.AGENTS)}"
        )
    return import_object(name)


def _command(*files: Path | str | None) -> str:
    """The command line, without the folders of this user's files."""
    names = {Path(path): Path(path).name for path in files if path is not None}
    words = []
    for word in sys.argv[1:]:
        flag, equals, value = word.partition("=") if word.startswith("--") else ("", "", word)
        words.append(flag + equals + names.get(Path(value), value))
    return shlex.join(["latent-envs", *words])


def _with_paper_flags(signature: inspect.Signature) -> inspect.Signature:
    """One flag for each field of ``NeuralOptions``, in place of ``**paper``."""
    flags = []
    for field in dataclasses.fields(NeuralOptions):
        if field.name not in signature.parameters:
            text = f"{field.metadata['help']} Default: {field.default}."
            kind: Any = field.type
            annotation = Annotated[kind | None, _text("N" if kind is int else "X", text, _PAPER)]
            flags.append(
                inspect.Parameter(
                    field.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
                )
            )
    return signature.replace(parameters=[*list(signature.parameters.values())[:-1], *flags])


train.__signature__ = _with_paper_flags(inspect.signature(train))  # type: ignore[attr-defined]
