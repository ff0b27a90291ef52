"""Two losses that the paper lacks: the worst model error on D_x, and the true loop's settling.

The six losses see 16 states at a time, so nothing in them decides whether the coordinates that the
encoder nearly ignores drift away or come back.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from latent_envs.arrays import Floats
from latent_envs.families.neural.learning import domains
from latent_envs.families.neural.learning.losses import rounded_norm
from latent_envs.families.neural.learning.networks import LatentNetworks, as_tensor
from latent_envs.families.neural.learning.options import NeuralOptions
from latent_envs.families.neural.sets import covered, draw, draw_actions
from latent_envs.systems import RegulatedSystem

# Shares of the safe limits and of the start box. The rest is room for what is not linear.
_PEAK, _END = 0.9, 0.4
_INSTANTS = 64
_STARTS, _POOL, _BATCH = 128, 32_768, 512
# The norm of this order stands for the largest error in a batch.
_POWER = 12
_SETTLING_SCALE = 0.2


def settling_loss(networks: LatentNetworks, system: RegulatedSystem, steps: int) -> Tensor:
    """How far x⁺ = (A − B·K·∂E)·x is from keeping the start box safe and shrinking it.

    The end is judged from ``steps`` to 1.5 times that, so a swing through zero does not count.
    """
    dynamics, inputs = system.linearise()
    feedback = (
        torch.from_numpy(inputs @ networks.gain()) @ networks.encoder.slope_at_zero().double()
    )
    stride = max(1, steps // _INSTANTS)
    powers = torch.linalg.matrix_power(torch.from_numpy(dynamics) - feedback, stride)[None]
    first = steps // stride - 1
    while len(powers) < 1.5 * (first + 1):
        powers = torch.cat([powers, powers @ powers[-1]])
    growth = powers[: round(1.5 * (first + 1))].abs().sum(dim=2)
    room = torch.from_numpy(_PEAK * system.safe_limits / system.start_radius)
    shares = torch.stack([(growth / room).max(), growth[first:].max() / _END])
    return shares.clamp(min=1.0).log().square().sum().float()


def domain_steps(
    networks: LatentNetworks,
    system: RegulatedSystem,
    options: NeuralOptions,
    horizon: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, Floats]:
    """States, actions and next states from the domain that the networks have now."""
    model = networks.export()
    region = domains.latent_region(model, options.latent_box)
    starts = domains.domain_starts(system, model, region, options.state_box, rng, _STARTS)
    runs = domains.visited(system, model, region, starts, horizon)
    domain = domains.state_domain(system, model, runs)
    states = draw(rng, *domain.bounds(), lambda rows: covered(model, region, domain, rows), _POOL)
    actions = draw_actions(rng, model, len(states))
    return states, actions, system.step(states, actions)


def closed_loop_loss(
    networks: LatentNetworks,
    system: RegulatedSystem,
    options: NeuralOptions,
    horizon: int,
    rng: np.random.Generator,
) -> Callable[[], Tensor] | None:
    """The weighted sum of both losses, on a new batch at each call. None if both weigh nothing."""
    if not (options.worst_error_weight or options.settling_weight):
        return None
    pool = [as_tensor(part) for part in domain_steps(networks, system, options, horizon, rng)]

    def loss() -> Tensor:
        rows = torch.from_numpy(rng.integers(len(pool[0]), size=_BATCH))
        states, actions, following = (part[rows] for part in pool)
        latents, reached = networks.encoder(torch.stack([states, following]))
        errors = torch.linalg.vector_norm(reached - networks.step(latents, actions), dim=1)
        worst = torch.linalg.vector_norm(errors.double(), _POWER).float()
        # The linearised loop speaks for the true one only while the encoder stays near its tangent.
        tangent = networks.encoder.at_zero() + states @ networks.encoder.slope_at_zero().T
        bend = rounded_norm((latents - tangent) / _BATCH**0.5, 1e-3)
        settling = _SETTLING_SCALE * settling_loss(networks, system, options.settling_steps) + bend
        total: Tensor = options.worst_error_weight * worst + options.settling_weight * settling
        return total

    return loss
