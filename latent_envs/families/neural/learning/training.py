"""The paper's recipe from end to end: data, networks, latent LQR, V, domains and certificate."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count

import numpy as np
import torch

from latent_envs.arrays import Floats, as_count
from latent_envs.errors import InvalidInputError
from latent_envs.families.linear.model import LinearModel
from latent_envs.families.neural.learning import domains
from latent_envs.families.neural.learning.certify import certify
from latent_envs.families.neural.learning.closed_loop import closed_loop_loss
from latent_envs.families.neural.learning.fit import fit_networks
from latent_envs.families.neural.learning.lyapunov import LyapunovNetwork, fit_lyapunov
from latent_envs.families.neural.learning.networks import LatentNetworks
from latent_envs.families.neural.learning.options import NeuralOptions
from latent_envs.families.neural.learning.start import linear_start
from latent_envs.families.neural.learning.windows import drift_steps, random_runs
from latent_envs.families.neural.model import NeuralModel
from latent_envs.files import PathLike
from latent_envs.learning.checkpoint import Checkpoint
from latent_envs.progress import progress_bar
from latent_envs.systems import RegulatedSystem

# The networks are fitted in rounds. Each draws D_x afresh and ends in a checkpoint.
ROUNDS = 4


def train_neural(
    system: RegulatedSystem,
    options: NeuralOptions | None = None,
    *,
    seed: int = 0,
    checkpoint: PathLike | None = None,
) -> NeuralModel:
    """Learn a model of the paper's form, with a Lyapunov certificate graded ``"sampled"``.

    If ``checkpoint`` exists, training goes on from it, and ends as it would have without the
    interruption. The file is left for the caller to delete once the model is saved.
    """
    options = NeuralOptions() if options is None else options
    seed = as_count(seed, "seed", at_least=0)
    if options.latent_dim > system.state_size:
        raise InvalidInputError(
            f"latent_dim must be at most the state's size {system.state_size}, "
            f"got {options.latent_dim}"
        )
    recipe = {"architecture": "paper", "seed": seed, **dataclasses.asdict(options)}
    saved = Checkpoint(checkpoint, {**recipe, "env": system.env_id, **system.constants})
    # One stream for each stage, so that skipping finished stages changes no later draw.
    setup, *rounds, for_lyapunov, for_certificate = np.random.default_rng(seed).spawn(ROUNDS + 3)
    ends = [options.steps * index // ROUNDS for index in range(ROUNDS + 1)]
    ends.append(options.steps + options.lyapunov_steps)
    # A run that diverges is caught by its size, so NumPy's warnings would add nothing.
    with _one_thread(), np.errstate(all="ignore"), progress_bar("Training", ends[-1]) as show:
        runs = random_runs(system, options.runs, setup)
        data = [runs, drift_steps(system, runs)]
        limits = np.full(system.action_size, system.action_limit, dtype=np.float32)
        start = linear_start(runs, options.latent_dim, -limits, limits)
        networks = LatentNetworks(start, _reach(system, start, options, setup), options, setup)
        lyapunov = LyapunovNetwork(options.latent_dim, options.lyapunov_hidden, setup)
        everything = torch.nn.ModuleList([networks, lyapunov])
        done = _restore(saved, everything)
        ticks = count(ends[done] + 1)

        def tick() -> None:
            show(next(ticks))

        for index in range(done, ROUNDS):
            # Before the first round nothing brings the slow coordinates back, so runs stay short.
            horizon = options.settling_steps // 2 if index else domains.LATENT_STEPS
            extra = closed_loop_loss(networks, system, options, horizon, rounds[index])
            steps = range(ends[index], ends[index + 1])
            fit_networks(
                networks, data, options, rounds[index], steps=steps, extra=extra, tick=tick
            )
            _save(saved, everything, index + 1)
        model = networks.export(system=system, state_from="info", recipe=recipe)
        region = domains.latent_region(model, options.latent_box)
        if done <= ROUNDS:
            fit_lyapunov(lyapunov, model, region, options.lyapunov_steps, for_lyapunov, tick)
            _save(saved, everything, ROUNDS + 1)
    with np.errstate(all="ignore"), progress_bar("Certifying", None):
        certificate = certify(system, model, lyapunov.export(region), options, for_certificate)
    return model.with_certificates(certificate)


def _save(saved: Checkpoint, module: torch.nn.Module, stages: int) -> None:
    weights = {name: item.numpy() for name, item in module.state_dict().items()}
    saved.save(weights=weights, stages=stages)


def _restore(saved: Checkpoint, module: torch.nn.Module) -> int:
    """Load the saved weights, if there are any, and return how many stages they have had."""
    if not saved.results:
        return 0
    try:
        weights = saved.results["weights"]
        module.load_state_dict({name: torch.tensor(item) for name, item in weights.items()})
        return range(ROUNDS + 2).index(saved.results["stages"])
    except (KeyError, ValueError, RuntimeError) as error:
        raise saved.refusal(f"it is damaged ({error})") from error


def _reach(
    system: RegulatedSystem, start: LinearModel, options: NeuralOptions, rng: np.random.Generator
) -> Floats:
    """How far each coordinate goes in the first model's D_x."""
    region = domains.latent_region(start, options.latent_box)
    starts = domains.domain_starts(system, start, region, options.state_box, rng, 128)
    runs = domains.visited(system, start, region, starts, domains.LATENT_STEPS)
    return np.asarray(np.abs(runs).max(axis=(0, 1)))


@contextmanager
def _one_thread() -> Iterator[None]:
    """Networks this small gain nothing from more, and the result then has one order of sums."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
