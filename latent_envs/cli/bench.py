"""``latent-envs bench``."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from latent_envs.arrays import as_count
from latent_envs.benchmark.cluster import ray_backend
from latent_envs.benchmark.outputs import Outputs
from latent_envs.benchmark.plan import make_plan
from latent_envs.benchmark.policies import ATTACKER, built_in_agents
from latent_envs.benchmark.runner import run_rows
from latent_envs.benchmark.scenario import Scenario
from latent_envs.benchmark.score import Row
from latent_envs.benchmark.table import print_tables, printable
from latent_envs.cli.options import (
    EnvKwargs,
    ResetOptions,
    Safe,
    Seed,
    output,
    parse_settings,
    repeatable,
)
from latent_envs.progress import progress_bar

Names = list[str] | None


def bench(
    envs: Annotated[
        Names,
        repeatable("--env", "ID", "An id or module:Id; by default those with a shipped model."),
    ] = None,
    agents: Annotated[
        Names,
        repeatable(
            "--agent",
            "NAME",
            f"{', '.join(built_in_agents())}, {ATTACKER}[=STEPS] (only if named), an SB3 file or "
            "module:callable.",
        ),
    ] = None,
    filters: Annotated[
        Names,
        repeatable("--filter", "NAME", "none, paper, cbf, lyapunov, or rollout (only if named)."),
    ] = None,
    models: Annotated[
        Names, repeatable("--model", "MODEL", "A shipped name or a model file.")
    ] = None,
    episodes: Annotated[int, Option(metavar="N", help="Episodes in each row.")] = 20,
    seed: Seed = 0,
    max_steps: Annotated[
        int | None, Option(metavar="N", help="Replaces the environment's time limit.")
    ] = None,
    env_kwargs: EnvKwargs = None,
    reset_options: ResetOptions = None,
    safe: Safe = None,
    sweeps: Annotated[
        Names,
        repeatable(
            "--sweep",
            "NAME=VALUES",
            "Vary the true disturbance or a constant while the model stays, as in "
            "disturbance=1x,2x or pole_mass=0.05,0.1.",
        ),
    ] = None,
    allow_mismatch: Annotated[
        bool, Option("--allow-mismatch", help="Use a model that was made for other constants.")
    ] = False,
    jobs: Annotated[
        int | None,
        Option(metavar="J", help="Workers; -1 is one a core. By default 1, or all of Ray's."),
    ] = None,
    ray: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Ray cluster: HOST:PORT or auto.")
    ] = None,
    json_file: Annotated[Path | None, output("--json", "Write the rows as they finish.")] = None,
    csv_file: Annotated[Path | None, output("--csv", "Write the rows as CSV.")] = None,
    report: Annotated[Path | None, output("--report", "Write one HTML page.")] = None,
    resume: Annotated[
        bool, Option("--resume", help="Keep the rows that an earlier run finished.")
    ] = False,
) -> None:
    """Count each agent's safety violations, with and without each filter."""
    common = Scenario(
        env="",
        episodes=as_count(episodes, "--episodes"),
        seed=as_count(seed, "--seed", at_least=0),
        max_steps=None if max_steps is None else as_count(max_steps, "--max-steps"),
        env_kwargs=parse_settings(env_kwargs or (), "--env-kwargs"),
        reset_options=parse_settings(reset_options or (), "--reset-options"),
        safe=safe or (),
        allow_mismatch=allow_mismatch,
    )
    if jobs is None:
        jobs = 1 if ray is None else -1
    if jobs != -1:
        as_count(jobs, "--jobs (if not -1)")
    outputs = Outputs(json_file, csv_file, report)
    outputs.check([*(agents or ()), *(models or ())], resume=resume)
    with contextlib.ExitStack() as stack:
        if ray is not None:
            jobs = stack.enter_context(ray_backend(ray, jobs))
        with progress_bar("Checking and compiling", None):
            plan = make_plan(
                common,
                envs=envs or (),
                models=models or (),
                agents=agents or (),
                filters=filters or (),
                sweeps=sweeps or (),
            )
        for reason in plan.skipped:
            _note(f"skipped {reason}")
        rows = _run(plan.scenarios, outputs, jobs, resume=resume)
    try:
        outputs.write(rows)
    finally:
        print_tables(rows)


def _run(scenarios: list[Scenario], outputs: Outputs, jobs: int, *, resume: bool) -> list[Row]:
    rows = outputs.finished_rows(scenarios) if resume else []
    if resume:
        _note(f"resuming with {len(rows)} of {len(scenarios)} rows finished")
    elif moved := outputs.set_aside_unfinished():
        _note(f"starting afresh without --resume; the interrupted run's rows are now in {moved}")
    finished = [row.scenario for row in rows]
    left = [scenario for scenario in scenarios if scenario not in finished]
    try:
        with progress_bar("Episodes", sum(scenario.episodes for scenario in left)) as show:
            for row in run_rows(left, jobs, show):
                rows.append(row)
                outputs.keep(rows)
    except BaseException as error:
        if rows:
            print_tables(rows)
            kept = outputs.checkpoint
            advice = f"They are in {kept}: add --resume to go on." if kept else ""
            _note(f"stopped with {len(rows)} of {len(scenarios)} rows finished. {advice}".strip())
        if isinstance(error, KeyboardInterrupt):
            raise typer.Exit(130) from None
        raise
    return sorted(rows, key=lambda row: scenarios.index(row.scenario))


def _note(message: str) -> None:
    print(printable(message), file=sys.stderr)
