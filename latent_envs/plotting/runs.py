"""Closed-loop runs of a learned model, from starts near the edge of its certified set."""

from dataclasses import dataclass

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.models import Certificate, LearnedModel
from latent_envs.systems.dynamics import Dynamics

_RUNS, _STEPS = 11, 400
_SHARES = np.geomspace(1.0, 1e-4, 120)


@dataclass(frozen=True)
class Runs:
    """``states`` and ``latents`` are ``(steps, runs, size)``.

    Without a true system, the latent model made the steps and the states are decoded.
    ``low`` and ``high`` are the corners of a box of states around the certified set.
    """

    states: Floats
    latents: Floats
    on_true_system: bool
    low: Floats
    high: Floats


def _latent_edge(model: LearnedModel, certificate: Certificate, rng: np.random.Generator) -> Floats:
    """Latent states on the edge of the certified level; at radius 1 where it has no edge."""
    rays = rng.normal(size=(100, model.latent_size))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    sign = 1.0 if certificate.kind == "barrier" else -1.0
    radii = np.geomspace(1e-3, 1e3, 120)
    values = certificate.function((radii[:, None, None] * rays).reshape(-1, model.latent_size))
    outside = (sign * values < sign * certificate.invariant_level).reshape(len(radii), -1)
    return rays * np.where(outside.any(axis=0), radii[outside.argmax(axis=0)], 1.0)[:, None]


def _state_box(
    model: LearnedModel, certificate: Certificate, edge: Floats
) -> tuple[Floats, Floats]:
    centre = model.operating_state
    reach = np.abs(model.decode_rows(edge) - centre).max(axis=0)
    reach = np.maximum(reach, 1e-2 * reach.max() or 1.0)
    if certificate.domain is None:
        return centre - reach, centre + reach
    low, high = certificate.domain.bounds()
    return (
        np.where(np.isfinite(low), low, centre - reach),
        np.where(np.isfinite(high), high, centre + reach),
    )


def closed_loop_runs(
    model: LearnedModel, certificate: Certificate, varied: tuple[int, ...], seed: int
) -> Runs:
    """The starts differ from the operating point in the ``varied`` coordinates only."""
    rng, centre = np.random.default_rng(seed), model.operating_state
    low, high = _state_box(model, certificate, _latent_edge(model, certificate, rng))
    starts = []
    for angle in 2.0 * np.pi * (np.arange(_RUNS) + rng.random()) / _RUNS:
        target = centre.copy()
        for index, share in zip(varied, (np.cos(angle), np.sin(angle)), strict=False):
            target[index] += share * (high - low)[index] / 2.0
        line = centre + _SHARES[:, None] * (target - centre)
        inside = certificate.contains(line)
        # A vacuous certificate holds no state, and its runs are still worth seeing.
        starts.append(line[inside.argmax()] if inside.any() else centre + 0.1 * (target - centre))
    states = [np.array(starts)]
    latents = [model.encode_rows(states[0])]
    system = Dynamics[None](model.system).equations
    for _ in range(_STEPS):
        actions = model.control_rows(latents[-1])
        if system is None:
            latents.append(model.step_rows(latents[-1], actions))
            states.append(model.decode_rows(latents[-1]))
        else:
            states.append(system.step(states[-1], actions))
            latents.append(model.encode_rows(states[-1]))
        if not (np.abs(states[-1] - centre) < 10.0 * (high - low).max()).all():
            break  # A run that diverges would squeeze the others out of the picture.
    return Runs(np.array(states), np.array(latents), system is not None, low, high)
