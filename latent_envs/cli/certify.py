"""``latent-envs certify``."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from latent_envs import certification
from latent_envs.cli.options import ResetOptions, Safe, Seed, output, parse_settings
from latent_envs.cli.summary import describe_verdict
from latent_envs.errors import InvalidInputError
from latent_envs.files import require_writable, write_atomically
from latent_envs.models import load_model


def certify(
    model: Annotated[str, Argument(help="A shipped name or a model file.")],
    method: Annotated[
        str | None,
        Option(metavar="NAME", help="sampled, conformal or proved; by default the stored grade's."),
    ] = None,
    kind: Annotated[
        str | None, Option(metavar="NAME", help="barrier or lyapunov; by default all.")
    ] = None,
    json_file: Annotated[
        Path | None, output("--json", "Write the certificate's fields here.")
    ] = None,
    out: Annotated[
        Path | None, output("--out", "If all holds, save the model with what was earned.")
    ] = None,
    seed: Seed = 0,
    samples: Annotated[
        int | None, Option(metavar="N", help="Sampled: points or true steps.")
    ] = None,
    seconds: Annotated[float, Option(help="Proved: time budget for each certificate.")] = 300.0,
    memory: Annotated[float, Option(metavar="GB", help="Proved: memory budget.")] = 2.0,
    policy: Annotated[
        str,
        Option(metavar="NAME", help="Conformal: random, attack, latent-lqr or module:function."),
    ] = "random",
    confidence: Annotated[
        float, Option(help="Conformal: the probability that the bound holds.")
    ] = 0.95,
    episodes: Annotated[
        int, Option(metavar="N", help="Conformal: episodes to calibrate on.")
    ] = 200,
    horizon: Annotated[
        int | None, Option(metavar="N", help="Conformal: the most steps in each.")
    ] = None,
    env: Annotated[
        str | None, Option(metavar="ID", help="The environment, if not the model's own.")
    ] = None,
    safe: Safe = None,
    reset_options: ResetOptions = None,
) -> None:
    """Check a model's certificates afresh. Exit with 1 if one does not hold."""
    loaded = load_model(model)
    for path in filter(None, (json_file, out)):
        require_writable(path)
    if json_file is not None and json_file.resolve() in (
        Path(model).resolve(),
        out and out.resolve(),
    ):
        raise InvalidInputError(f"--json would overwrite the model {json_file}")
    main = loaded.certificate.kind
    kinds = [kind] if kind else sorted(loaded.certificates, key=lambda item: item != main)
    verdicts = {}
    for name in kinds:
        verdicts[name] = certification.certify(
            loaded,
            method,
            kind=name,
            seed=seed,
            samples=samples,
            seconds=seconds,
            memory=memory * 1e9,
            env=env,
            safe=safe,
            reset_options=parse_settings(reset_options or (), "--reset-options") or None,
            policy=policy,
            confidence=confidence,
            episodes=episodes,
            horizon=horizon,
        )
        print(describe_verdict(verdicts[name]), flush=True)
    holds = all(verdict.holds for verdict in verdicts.values())
    if json_file is not None:
        each = {name: verdict.to_dict() for name, verdict in verdicts.items()}
        report = {**each[kinds[0]], "holds": holds, "certificates": each}
        write_atomically(json_file, json.dumps(report, indent=2, allow_nan=False) + "\n")
    if not holds:
        raise Exit(1)
    if out is not None:
        for verdict in verdicts.values():
            loaded = verdict.apply_to(loaded)
            saved = loaded.certificate_for(verdict.certificate.kind)
            if saved.grade != verdict.certificate.grade:
                print(f'{saved.kind}: kept the grade "{saved.grade}", which this did not check')
        loaded.save(out)
