"""Collecting transitions that cover what a system can recover from, by reset and step alone."""

from collections.abc import Callable
from functools import partial

import numpy as np

from latent_envs.certification import probes
from latent_envs.families.linear.learning.identify import find_signal, fit_model
from latent_envs.families.linear.model import LinearModel
from latent_envs.learning.checkpoint import Checkpoint
from latent_envs.tasks.episodes import EpisodeRunner, Experience, PolicyMaker

ROUNDS = 6


def explore(
    blank: LinearModel,
    runner: EpisodeRunner,
    steps: int,
    rng: np.random.Generator,
    saved: Checkpoint,
    report: Callable[[str], None],
    *,
    find_rest: bool,
) -> Experience:
    """Begin with noise. Then fit, stabilise, and wander off under that controller, in rounds.

    Each fit is scaled by the runs so far, so each round's controller is softer and goes further.
    """

    def collect(name: str, policy: PolicyMaker, count: int) -> Experience:
        return Experience(**saved.stage(name, rng, lambda: vars(runner.run(policy, rng, count))))

    noise = partial(probes.jitter, blank.action_low, blank.action_high, blank.operating_action)
    # A fit needs some tens of safe transitions for each input, however few steps are asked for.
    least = 100 * (blank.state_size + blank.action_size)
    parts = [collect("noise", noise, max(steps // (3 * ROUNDS), least))]
    boldness = 0.5
    for index in range(ROUNDS):
        report(f"exploring, round {index + 1} of {ROUNDS}")
        runs = Experience.join(parts)
        safe = runs.select(~runs.unsafe)
        signal = find_signal(safe, blank.operating_state)
        model = fit_model(blank, safe, signal, signal.size, find_rest=find_rest)
        wander = partial(probes.wander, model, boldness=boldness)
        parts.append(collect(f"round {index}", wander, steps // ROUNDS))
        # Aim for a violation about every 200 steps: enough to find the edges, and to stay near.
        survival = len(parts[-1]) / (1 + parts[-1].unsafe.sum())
        boldness = min(1.0, boldness * float(np.clip(survival / 200.0, 0.25, 2.0)))
    return Experience.join(parts)
