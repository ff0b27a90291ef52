"""The sampled certificate of a freshly trained model."""

import numpy as np

from latent_envs.errors import TrainingError
from latent_envs.families.neural import sampled
from latent_envs.families.neural.learning import diagnostics, domains
from latent_envs.families.neural.learning.options import NeuralOptions
from latent_envs.families.neural.model import NeuralLyapunov, NeuralModel
from latent_envs.families.neural.sets import Subject
from latent_envs.models import Certificate, grading
from latent_envs.models.family import evidence_on
from latent_envs.systems import RegulatedSystem

# Room beyond the worst that was found, so that a fresh search, and a proof, can confirm each one.
HEADROOM = 0.02
_STARTS = 4096

ASSUMPTIONS = (
    "the state stays in the domain: the encoder is nearly blind in some directions, and nothing "
    "here bounds them",
    "only V is bounded: the domain may reach past the safe set, so this does not promise safety",
    "there is no disturbance",
    "each action is one that the Lyapunov filter sends, or that of clipped latent LQR",
)


def certify(
    system: RegulatedSystem,
    model: NeuralModel,
    function: NeuralLyapunov,
    options: NeuralOptions,
    rng: np.random.Generator,
) -> Certificate:
    """Build D_x, measure every constant, and refuse a model whose certificate says nothing."""
    steps, samples = options.settling_steps, options.samples
    starts = domains.domain_starts(system, model, function.region, options.state_box, rng, _STARTS)
    runs = domains.visited(system, model, function.region, starts, steps)
    subject = Subject(model, system, function, domains.state_domain(system, model, runs))
    found = {"gamma": sampled.worst_error(subject, rng, samples).value}
    gamma = found["gamma"] * (1.0 + HEADROOM)
    found["lipschitz"] = sampled.worst_slope(subject, gamma, rng, samples).value
    found["rate"] = sampled.worst_rate(subject, rng, samples).value
    found["invariant_level"] = sampled.least_level(subject, rng, samples).value
    if not found["rate"] < 1.0:
        raise TrainingError(
            f"V does not fall under latent LQR on all of D_z (ρ = {found['rate']:.4g}): try more "
            "steps for V, or a smaller latent box"
        )
    lipschitz = found["lipschitz"] * (1.0 + HEADROOM)
    rate = found["rate"] + HEADROOM * (1.0 - found["rate"])
    attractive = sampled.attractive_level(lipschitz, gamma, rate)
    invariant = found["invariant_level"] * (1.0 - HEADROOM / 4.0)
    if not attractive <= invariant:
        raise TrainingError(
            f"the certificate is vacuous: γ = {gamma:.3g}, L = {lipschitz:.3g} and ρ = {rate:.4g} "
            f"give the attractive level {attractive:.3g}, above the invariant level "
            f"{invariant:.3g}. The true closed loop has spectral radius "
            f"{diagnostics.closed_loop_radius(system, model):.5f}. Try more steps, or another seed"
        )
    start_levels = function(model.encode_rows(system.sample_starts(rng, 4096)))
    measured = Certificate(
        kind="lyapunov",
        function=function,
        gamma=gamma,
        lipschitz=lipschitz,
        rate=rate,
        attractive_level=attractive,
        invariant_level=invariant,
        domain=subject.domain,
        conditional=True,
        assumptions=ASSUMPTIONS,
        details={
            **{f"sampled_{name}": value for name, value in found.items()},
            "level_ratio": attractive / invariant,
            **diagnostics.lqr_figures(subject, lipschitz, rate, rng, samples),
            "square_root_level": diagnostics.square_root_level(subject, gamma, rate, rng, samples),
            "latent_box": options.latent_box,
            "state_box": options.state_box,
            "certified_share_of_starts": float((start_levels <= invariant).mean()),
            **diagnostics.invariance_figures(subject, runs, steps, rng),
            **diagnostics.settling_figures(system, model, steps, rng),
        },
    )
    # Each constant lies beyond the worst case that its search found.
    return grading.grade(evidence_on(model, measured, "sampled")("holds"))
