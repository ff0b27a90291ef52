"""``latent-envs rl``."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from latent_envs.cli.options import EnvKwargs, ResetOptions, Safe, Seed, parse_settings
from latent_envs.errors import InvalidInputError
from latent_envs.extras import require
from latent_envs.files import require_writable
from latent_envs.progress import progress_bar

if TYPE_CHECKING:
    from latent_envs.rl import Training

_RECENT_EPISODES = 20


def rl(
    env: Annotated[str, Option(metavar="ID", help="An id or module:Id.")],
    out: Annotated[Path, Option(metavar="FILE", help="Where to save the agent.", readable=False)],
    algo: Annotated[str, Option(metavar="NAME", help="ppo or sac.")] = "ppo",
    filter: Annotated[
        str, Option(metavar="NAME", help="cbf, lyapunov, rollout, paper or none.")
    ] = "cbf",
    model: Annotated[
        str | None, Option("--model", metavar="MODEL", help="A shipped name or a model file.")
    ] = None,
    penalty: Annotated[
        float, Option(metavar="X", help="Taken from the reward for each intervention.")
    ] = 0.0,
    observation: Annotated[
        str, Option(metavar="NAME", help="full, latent, or raw for the environment's own.")
    ] = "full",
    action: Annotated[
        str, Option(metavar="NAME", help="task (the system's easier one, if any) or raw.")
    ] = "task",
    steps: Annotated[
        int | None, Option(metavar="N", help="By default 300,000 for PPO, 60,000 for SAC.")
    ] = None,
    n_envs: Annotated[
        int | None, Option(metavar="N", help="By default 16 for PPO, 4 for SAC.")
    ] = None,
    seed: Seed = 0,
    normalise: Annotated[bool, Option(help="Normalise observations and rewards.")] = True,
    env_kwargs: EnvKwargs = None,
    reset_options: ResetOptions = None,
    safe: Safe = None,
    log: Annotated[
        Path | None, Option(metavar="FOLDER", help="Write SB3's progress.csv here.")
    ] = None,
) -> None:
    """Train a Stable-Baselines3 agent behind a filter."""
    require_writable(out)
    if model is not None and Path(model).resolve() == out.resolve():
        raise InvalidInputError(f"--out would overwrite the model {model}")
    require("stable_baselines3", "rl")
    import torch

    from latent_envs.rl import Training

    # More threads slow networks this small down, and make results depend on the machine.
    torch.set_num_threads(1)
    training = Training(
        env,
        algo,
        filter=filter,
        model=model,
        penalty=penalty,
        observation=observation,
        action=action,
        steps=steps,
        n_envs=n_envs,
        seed=seed,
        normalise=normalise,
        env_kwargs=parse_settings(env_kwargs or (), "--env-kwargs"),
        reset_options=parse_settings(reset_options or (), "--reset-options"),
        safe=safe,
        log=log,
    )
    try:
        with progress_bar("Steps", training.steps) as show:
            agent = training.run(show)
    except BaseException as error:
        if training.algorithm.num_timesteps:
            # Under another name, so that a finished agent is never replaced by half of one.
            partial = out.with_name(f"{out.stem}.interrupted{out.suffix}")
            training.agent.save(partial)
            print(f"stopped early; the agent so far is in {partial}", file=sys.stderr)
        if isinstance(error, KeyboardInterrupt):
            raise typer.Exit(130) from None
        raise
    agent.save(out)
    print(f"saved {out}: {algo.upper()} on {env}, filter {filter}")
    _print_figures(training)


def _print_figures(training: "Training") -> None:
    figures = {"steps": training.algorithm.num_timesteps, **training.safety.totals}
    for name, value in figures.items():
        print(f"  {name.replace('_', ' '):20}{value:12,.10g}")
    if "cost" not in figures:
        print('  violations were not counted: there is no info["cost"], and no --safe')
    returns = [episode["return"] for episode in training.safety.episodes[-_RECENT_EPISODES:]]
    if returns:
        mean = sum(returns) / len(returns)
        print(f"  {'mean return':20}{mean:12,.1f} (the last {len(returns)} episodes)")
