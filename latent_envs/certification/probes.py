"""Policies that take a system to the edges of where it can go, for training and for checks."""

from functools import partial
from itertools import product
from typing import Any, cast

import numpy as np

from latent_envs.arrays import Array, Floats
from latent_envs.control import SafetyFilter
from latent_envs.models import LatentModel, LearnedModel
from latent_envs.tasks.episodes import EpisodeRunner, Experience, Policy, PolicyMaker


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def jitter(low: Array, high: Array, centre: Floats, rng: np.random.Generator) -> Policy:
    """White noise around ``centre``, whose size is drawn once for the episode."""
    size = (high - low) / 2.0 * _log_uniform(rng, 0.02, 1.0)
    return lambda state: centre + size * rng.uniform(-1.0, 1.0, len(centre))


def uniform(model: LatentModel, rng: np.random.Generator) -> Policy:
    return lambda state: model.coding.uniform(rng.random(model.action_size))


def slam(model: LatentModel, rng: np.random.Generator) -> Policy:
    """Hold one corner of the action box after another."""
    chance, corner = _log_uniform(rng, 0.005, 0.5), np.empty(0)

    def policy(state: Floats) -> Array:
        nonlocal corner
        if not len(corner) or rng.random() < chance:
            corner = model.coding.extreme(rng.random(model.action_size))
        return corner

    return policy


def regulate(model: LearnedModel, rng: np.random.Generator) -> Policy:
    """The model's own controller."""
    return lambda state: model.control_rows(model.encode_rows(state[None]))[0]


def wander(model: LearnedModel, rng: np.random.Generator, boldness: float = 1.0) -> Policy:
    """The model's controller, plus noise and an offset that jumps and ramps.

    The offset moves the closed loop's point of rest, so slow coordinates reach their limits too.
    """
    reach, count = boldness * (model.action_high - model.action_low) / 2.0, model.action_size
    jump, noise = _log_uniform(rng, 0.02, 1.0), _log_uniform(rng, 0.01, 0.5)
    ramp, chance = _log_uniform(rng, 0.001, 0.05), _log_uniform(rng, 0.005, 0.2)
    offset, slope = np.zeros(count), ramp * rng.normal(size=count)

    def policy(state: Floats) -> Array:
        nonlocal offset, slope
        if rng.random() < chance:
            offset = 0.8 * offset + jump * rng.normal(size=count)
            slope = ramp * rng.normal(size=count)
        offset = offset + slope
        feedback = model.operating_action - model.gain @ model.encode_rows(state[None])[0]
        return np.asarray(feedback + reach * (offset + noise * rng.normal(size=count)))

    return policy


def mixture(model: LatentModel, rng: np.random.Generator) -> Policy:
    """One of the probes above, drawn for the episode."""
    choices: list[Any] = [uniform, slam, slam, *[wander] * isinstance(model, LearnedModel)]
    return cast(Policy, choices[rng.integers(len(choices))](model, rng))


def behind(shield: SafetyFilter, make_policy: PolicyMaker) -> PolicyMaker:
    """The same policies, filtered."""

    def filtered(rng: np.random.Generator) -> Policy:
        policy = make_policy(rng)
        return lambda state: shield.filter_one(state, policy(state))[0]

    return filtered


def hold(action: Array, rng: np.random.Generator) -> Policy:
    return lambda state: action


def attack(
    model: LatentModel, kind: str, runner: EpisodeRunner, rng: np.random.Generator, steps: int
) -> Experience:
    """``steps`` of the mixture behind this model's filter, then whole episodes on one corner.

    A slow drift to the edge of the safe set needs a push that never lets up.
    """
    shield, size = SafetyFilter(model, kind), model.action_size
    highs = np.array(list(product((False, True), repeat=min(size, 3))))
    highs = np.hstack([highs, rng.random((len(highs), size - highs.shape[1])) < 0.5])
    corners = np.where(highs, model.action_high, model.action_low)
    # A run of one step is one whole episode.
    held = [runner.run(behind(shield, partial(hold, corner)), rng, 1) for corner in corners]
    return Experience.join([runner.run(behind(shield, partial(mixture, model)), rng, steps), *held])
