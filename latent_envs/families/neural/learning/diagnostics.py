"""What a trained model's certificate reports beside its constants. All of it is sampled."""

import math
from typing import Any

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.bounds.search import worst_case
from latent_envs.bounds.transfer import direct_transfer
from latent_envs.control.lqr import spectral_radius
from latent_envs.families.neural.learning import domains
from latent_envs.families.neural.model import NeuralModel
from latent_envs.families.neural.sampled import attractive_level
from latent_envs.families.neural.sets import Subject, draw, widened
from latent_envs.systems import RegulatedSystem

_RUNS = 256


def closed_loop_radius(system: RegulatedSystem, model: NeuralModel) -> float:
    """The spectral radius of the true system under latent LQR, linearised at rest."""
    dynamics, inputs = system.linearise()
    slope = model.encoder.jacobian(np.zeros((1, system.state_size)))[0]
    return spectral_radius(dynamics - inputs @ model.gain @ slope)


def settling_figures(
    system: RegulatedSystem, model: NeuralModel, steps: int, rng: np.random.Generator
) -> dict[str, Any]:
    """How latent LQR does on the true system, from the start box and its corners."""
    states, margin = np.vstack([system.start_corners, system.sample_starts(rng, _RUNS)]), np.inf
    for states, _ in domains.true_runs(system, model, states, steps):  # noqa: B020
        margin = min(margin, system.margin(states).min())
    return {
        "spectral_radius": closed_loop_radius(system, model),
        "settling_steps": steps,
        "settled_distance": float(np.abs(states).max()),
        "least_margin": float(margin),
    }


def invariance_figures(
    subject: Subject, runs: Floats, steps: int, rng: np.random.Generator
) -> dict[str, Any]:
    """The shares of runs that stay in the domain: from D_x, and from anywhere in the polytope."""
    points = runs.reshape(-1, runs.shape[-1])
    near = rng.choice(points, _RUNS) + rng.uniform(
        -domains.BALL, domains.BALL, (_RUNS, points.shape[1])
    )
    states = np.vstack([near, draw(rng, *subject.domain.bounds(), subject.covers, _RUNS)])
    stayed = np.ones(len(states), dtype=bool)
    for reached, _ in domains.true_runs(subject.system, subject.model, states, steps):
        stayed &= subject.domain.contains(reached)
    return {
        "invariant_share_of_runs": float(stayed[:_RUNS].mean()),
        "invariant_share_of_domain": float(stayed[_RUNS:].mean()),
    }


def lqr_figures(
    subject: Subject, lipschitz: float, rate: float, rng: np.random.Generator, samples: int
) -> dict[str, Any]:
    """The paper's figures, which are for its one controller: γ, c and max|R|/(1 − ρ)."""
    model, function = subject.model, subject.function

    def errors(states: Floats) -> Floats:
        return subject.errors(states, model.control_rows(model.encode_rows(states)))

    def residuals(states: Floats) -> Floats:
        actions = model.control_rows(model.encode_rows(states))
        reached = model.encode_rows(subject.system.step(states, actions))
        return np.abs(function(reached) - function(model.predict_rows(states, actions)))

    states = draw(rng, *subject.domain.bounds(), subject.covers, samples)
    gamma, residual = (
        worst_case(
            measure, points, feasible=subject.covers, rng=rng, starts=16, iterations=150
        ).value
        for measure, points in ((errors, states), (residuals, states[: 1 + samples // 8]))
    )
    return {
        "lqr_gamma": gamma,
        "lqr_attractive_level": attractive_level(lipschitz, gamma, rate),
        "direct_bound": direct_transfer(residual, rate).attractive_level,
    }


def square_root_level(
    subject: Subject, gamma: float, rate: float, rng: np.random.Generator, samples: int
) -> float:
    """The attractive level from the same argument on √V: (L′γ/(1 − √ρ))², L′ the slope of √V."""
    function, region = subject.function, widened(subject.function.region, gamma)
    slope = worst_case(
        lambda z: np.linalg.norm(function.gradient(z), axis=1) / (2.0 * np.sqrt(function(z))),
        draw(rng, *region.bounds(), region.contains, 1 + samples // 8),
        feasible=lambda z: region.contains(z) & (np.abs(z).max(axis=1) > 1e-9),
        rng=rng,
        starts=16,
    )
    return attractive_level(slope.value, gamma, math.sqrt(rate)) ** 2
