"""The four inequalities behind a neural certificate, written for the prover.

``sampled`` says how they add up to the guarantee. Each function here returns a claim and
the box that holds its premises.
"""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from latent_envs.arrays import ROUNDING, Array, Floats
from latent_envs.families.neural.model import Network, NeuralLyapunov, NeuralModel
from latent_envs.families.neural.sets import Subject, widened
from latent_envs.models import Certificate
from latent_envs.models.polytope import Polytope
from latent_envs.prover import affine, clip, maximum, square
from latent_envs.prover.symbols import Claim

# A bound that is squared is first made smaller by this factor, more than the square's rounding.
_DOWN = 1.0 - 1e-12


@dataclass(frozen=True, eq=False)
class BoxedClaim:
    claim: Claim
    low: Floats
    high: Floats


def _hidden(network: Network, values: Array) -> list[Array]:
    """The input, and the output of each hidden layer."""
    found = [values]
    for weight, bias in zip(network.weights[:-1], network.biases[:-1], strict=True):
        found.append(np.tanh(affine(weight, found[-1], bias)))
    return found


def _run(network: Network, values: Array) -> Array:
    return affine(network.weights[-1], _hidden(network, values)[-1], network.biases[-1])


def encode(model: NeuralModel, state: Array) -> Array:
    # Zero times a symbol keeps the output at rest on the tape, where its rounding is counted.
    rest = np.full(len(state), 0.0 * state[0])
    return np.asarray(
        _run(model.encoder, state - model.operating_state) - _run(model.encoder, rest)
    )


def latent_step(model: NeuralModel, latent: Array, action: Array) -> Array:
    size = model.latent_size
    drift = _run(model.dynamics, latent).reshape(size, size) @ latent
    inputs = _run(model.inputs, latent).reshape(size, -1)
    return np.asarray(drift + inputs @ (action - model.operating_action))


def value(function: NeuralLyapunov, latent: Array) -> Any:
    return square(_run(function.network, latent)[0]) + function.floor * square(latent).sum()


def gradient(function: NeuralLyapunov, latent: Array) -> Array:
    weights, hidden = function.network.weights, _hidden(function.network, latent)
    back = weights[-1][0]
    for weight, layer in zip(weights[-2::-1], hidden[:0:-1], strict=True):
        back = affine(weight.T, back * (1.0 - square(layer)))
    output = affine(weights[-1], hidden[-1])[0]
    return np.asarray(2.0 * (back * output + function.floor * latent))


def _inside(polytope: Polytope, point: Array) -> list[Any]:
    # A membership test in floats passes points that are outside by its rounding.
    return list(affine(-polytope.normals, point, polytope.offsets + ROUNDING))


def _box(polytope: Polytope) -> tuple[Floats, Floats]:
    low, high = polytope.bounds()
    return low - ROUNDING, high + ROUNDING


def error_claim(subject: Subject, certificate: Certificate) -> BoxedClaim:
    """The model error is at most γ, for x in the domain with E(x) in D_z, and every action."""
    model, system, size = subject.model, subject.system, subject.model.state_size

    def claim(point: Array) -> tuple[Any, Any]:
        state, action = point[:size], point[size:]
        latent = encode(model, state)
        reached = system.formula(list(state), list(action), [0.0] * system.disturbance_size)
        error = encode(model, np.array(reached)) - latent_step(model, latent, action)
        premises = _inside(subject.domain, state) + _inside(subject.function.region, latent)
        return premises, [_DOWN * certificate.gamma**2 - square(error).sum()]

    low, high = _box(subject.domain)
    return BoxedClaim(claim, np.append(low, model.action_low), np.append(high, model.action_high))


def slope_claim(subject: Subject, certificate: Certificate) -> BoxedClaim:
    """‖∇V‖ ≤ L on a convex set that holds every point within γ of D_z."""
    region = widened(subject.function.region, certificate.gamma)

    def claim(latent: Array) -> tuple[Any, Any]:
        slope = square(gradient(subject.function, latent)).sum()
        return _inside(region, latent), [_DOWN * certificate.lipschitz**2 - slope]

    return BoxedClaim(claim, *_box(region))


def decrease_claim(subject: Subject, certificate: Certificate, allowance: float) -> BoxedClaim:
    """V⁺ ≤ ρV + allowance on D_z under clipped LQR, however its action is rounded."""
    model, function, size = subject.model, subject.function, subject.model.latent_size
    low, high = model.action_low.astype(np.float64), model.action_high.astype(np.float64)
    # Twice what the cast to the action's type can change, which covers the product in floats too.
    rounding = np.finfo(np.float32).eps * np.maximum(abs(low), abs(high))

    def claim(point: Array) -> tuple[Any, Any]:
        latent, cast = point[:size], point[size:]
        action = clip(affine(-model.gain, latent, model.operating_action), low, high) + cast
        after = value(function, latent_step(model, latent, action))
        goal = certificate.rate * value(function, latent) + allowance - after
        return _inside(function.region, latent), [goal]

    least, most = _box(function.region)
    return BoxedClaim(claim, np.append(least, -rounding), np.append(most, rounding))


def level_claim(subject: Subject, certificate: Certificate) -> BoxedClaim:
    """V is above α₀ outside D_z, by more than the certified set's allowance for rounding."""
    function, region = subject.function, subject.function.region
    level = certificate.invariant_level + 3.0 * ROUNDING

    def claim(latent: Array) -> tuple[Any, Any]:
        beyond = reduce(maximum, affine(region.normals, latent, -region.offsets))
        return [beyond], [value(function, latent) - level]

    # Outside this box, floor·‖z‖² alone is above the level.
    reach = np.full(subject.model.latent_size, 1.001 * math.sqrt(max(level, 0.0) / function.floor))
    return BoxedClaim(claim, -reach, reach)
