"""The constants of a neural Lyapunov certificate, by sampling and local ascent. Not a proof.

With z = E(x), x in the domain and V(z) ≤ α₀:

    z is in D_z, because V > α₀ everywhere outside D_z;
    V(f_z(z, u)) ≤ ρ·V(z), by the filter's check or, for clipped LQR, on all of D_z;
    ‖E(f(x, u)) − f_z(z, u)‖ ≤ γ for every u in the action box;
    ‖∇V‖ ≤ L within γ of D_z, which holds the segment between those two points.

So V(E(f(x, u))) ≤ ρ·V(z) + Lγ, and the attractive level is Lγ/(1 − ρ).
"""

import math

import numpy as np

from latent_envs.arrays import Bools, Floats, as_count
from latent_envs.bounds.search import WorstCase, worst_case
from latent_envs.bounds.transfer import lyapunov_transfer
from latent_envs.families.neural.model import NeuralModel
from latent_envs.families.neural.sets import (
    Subject,
    draw,
    draw_actions,
    on_edge,
    subject_of,
    widened,
)
from latent_envs.models import Certificate, Evidence
from latent_envs.models.certificate import VACUOUS
from latent_envs.models.family import evidence_on

# A point costs far more in V than in the model, and the latent space needs fewer.
_LATENT_SHARE = 8


def worst_error(subject: Subject, rng: np.random.Generator, samples: int) -> WorstCase:
    """γ over every action in the box. The point is the state, then the action."""
    model, size = subject.model, subject.model.state_size

    def allowed(rows: Floats) -> Bools:
        in_box = (rows[:, size:] >= model.action_low) & (rows[:, size:] <= model.action_high)
        return np.asarray(subject.covers(rows[:, :size]) & in_box.all(axis=1))

    states = draw(rng, *subject.domain.bounds(), subject.covers, samples)
    return worst_case(
        lambda rows: subject.errors(rows[:, :size], rows[:, size:]),
        np.hstack([states, draw_actions(rng, model, len(states))]),
        feasible=allowed,
        rng=rng,
        iterations=200,
    )


def worst_slope(
    subject: Subject, gamma: float, rng: np.random.Generator, samples: int
) -> WorstCase:
    """L, within ``gamma`` of D_z."""
    region = widened(subject.function.region, gamma)
    return worst_case(
        lambda latents: np.linalg.norm(subject.function.gradient(latents), axis=1),
        draw(rng, *region.bounds(), region.contains, 1 + samples // _LATENT_SHARE),
        feasible=region.contains,
        rng=rng,
        starts=16,
    )


def worst_rate(subject: Subject, rng: np.random.Generator, samples: int) -> WorstCase:
    """ρ: the largest V⁺/V under clipped LQR on D_z."""
    model, function = subject.model, subject.function

    def ratios(latents: Floats) -> Floats:
        return function(model.step_rows(latents, model.control_rows(latents))) / function(latents)

    region = function.region
    latents = draw(rng, *region.bounds(), region.contains, 1 + samples // _LATENT_SHARE)
    # The ratio does not fade towards the origin, where uniform points are rare.
    latents[::4] *= 10.0 ** rng.uniform(-3.0, 0.0, (len(latents[::4]), 1))
    return worst_case(
        ratios,
        latents,
        feasible=lambda rows: region.contains(rows) & (np.abs(rows).max(axis=1) > 1e-9),
        rng=rng,
        starts=16,
    )


def least_level(subject: Subject, rng: np.random.Generator, samples: int) -> WorstCase:
    """α₀: the least V on the edge of D_z or beyond it."""
    function = subject.function
    shape = (2 + samples // _LATENT_SHARE, subject.model.latent_size)
    latents = on_edge(function.region, rng.normal(size=shape)) * (1.0 + 1e-9)
    # V ≥ floor·‖z‖², so nothing beyond this radius is lower than the edge.
    radius = math.sqrt(function(latents[:256]).min() / function.floor)
    stretches = np.maximum(radius / np.linalg.norm(latents[::2], axis=1), 1.0)
    latents[::2] *= rng.uniform(1.0, stretches)[:, None]
    found = worst_case(
        lambda rows: -function(rows),
        latents,
        feasible=lambda rows: ~function.region.contains(rows),
        rng=rng,
        starts=16,
    )
    return WorstCase(-found.value, found.point)


def attractive_level(lipschitz: float, gamma: float, rate: float, extra: float = 0.0) -> float:
    """(Lγ + extra)/(1 − ρ), or infinity if V does not fall or a constant is not finite."""
    if not (rate < 1.0 and math.isfinite(lipschitz + gamma)):
        return math.inf
    return lyapunov_transfer(lipschitz, gamma, rate, decoder_term=extra).attractive_level


def inconsistency(subject: Subject, certificate: Certificate) -> str | None:
    """What is wrong with the certificate before any search, if anything."""
    needed = attractive_level(certificate.lipschitz, certificate.gamma, certificate.rate)
    if certificate.attractive_level < needed * (1.0 - 1e-12):
        return (
            f"the attractive level {certificate.attractive_level:.6g} is below "
            f"Lγ/(1 − ρ) = {needed:.6g}"
        )
    if (subject.function.region.offsets <= 0.0).any():
        return "D_z does not hold the origin"
    return None


def check_sampled(
    model: NeuralModel, certificate: Certificate, *, seed: int = 0, samples: int = 200_000
) -> Evidence:
    """Search fresh points for a failure of γ, L, ρ or α₀.

    A counterexample to γ is a state and an action; to the others, a latent state.
    """
    subject = subject_of(model, certificate)
    samples = as_count(samples, "samples")
    # Training draws from spawned streams, so no seed gives its points again.
    rng = np.random.default_rng(as_count(seed, "seed", at_least=0))
    ended = evidence_on(model, certificate, "sampled")
    if reason := inconsistency(subject, certificate):
        return ended("refuted", reason)
    found = {
        "gamma": worst_error(subject, rng, samples),
        "lipschitz": worst_slope(subject, certificate.gamma, rng, samples),
        "rate": worst_rate(subject, rng, samples),
        "invariant_level": least_level(subject, rng, samples),
    }
    figures = {name: case.value for name, case in found.items()}
    level = attractive_level(figures["lipschitz"], figures["gamma"], figures["rate"])
    figures |= {"attractive_level": level, "samples": samples}
    for name, case in found.items():
        claimed = getattr(certificate, name)
        if not (case.value > claimed if name == "invariant_level" else case.value <= claimed):
            reason = f"{name} is given as {claimed:.6g}, but {case.value:.6g} was found"
            return ended("refuted", reason, figures=figures, counterexample=case.point)
    return ended(*(("vacuous", VACUOUS) if certificate.vacuous else ("holds",)), figures=figures)
