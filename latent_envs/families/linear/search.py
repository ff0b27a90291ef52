"""Looking for points at which a claim fails: sampling, then local ascent."""

import numpy as np
from scipy.linalg import null_space

from latent_envs.arrays import Floats
from latent_envs.bounds.search import worst_case
from latent_envs.families.linear.claims import Claim, Loop
from latent_envs.families.linear.model import LinearModel

_BLOCK = 2048


def sample_set(loop: Loop, rng: np.random.Generator, count: int) -> Floats:
    """States in the certified set and domain. Half lie on the edge, where worst cases are."""
    certificate, model = loop.certificate, loop.model
    # Rays that are even in latent space reach the corners of a thin, tilted set.
    spread = rng.normal(size=(count, model.latent_size)) @ np.linalg.pinv(model.encoder).T
    values = certificate.function(spread @ model.encoder.T)
    level = certificate.invariant_level
    if certificate.kind == "barrier":
        edge = (1.0 - level) / np.maximum(1.0 - values, 1e-12)
    else:
        edge = np.sqrt(max(level, 0.0) / values)
    depth = np.where(rng.random(count) < 0.5, 1.0 - 1e-12, rng.random(count) ** (1 / 3))
    centres = model.operating_state + spread * (edge * depth)[:, None]
    slides = blind_directions(model, rng, count)
    first, last = chord(centres, slides, loop.low, loop.high)
    share = np.clip(rng.uniform(-0.5, 1.5, (count, 1)), 1e-9, 1.0 - 1e-9)
    states = first + share * (last - first)
    return np.asarray(states[loop.domain.contains(states)])


def blind_directions(model: LinearModel, rng: np.random.Generator, count: int) -> Floats:
    """Random changes of state that the encoder does not see."""
    kernel = null_space(model.encoder)
    return np.asarray(rng.normal(size=(count, kernel.shape[1])) @ kernel.T)


def chord(points: Floats, slides: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Where the line through each point along its slide enters and leaves a box."""
    with np.errstate(all="ignore"):
        ends = np.stack([low - points, high - points]) / slides
    ends = np.where(np.abs(slides) > 1e-9, ends, np.array([-np.inf, np.inf])[:, None, None])
    times = np.stack([ends.min(axis=0).max(axis=1), ends.max(axis=0).min(axis=1)])
    first, last = points + np.where(np.isfinite(times), times, 0.0)[..., None] * slides
    return first, last


def sample_points(loop: Loop, claim: Claim, states: Floats, rng: np.random.Generator) -> Floats:
    """Points of a claim's box that begin with these states. The rest favour the box's faces."""
    shares = np.clip(rng.uniform(-0.5, 1.5, (len(states), len(claim.low))), 0.0, 1.0)
    points = claim.low + shares * (claim.high - claim.low)
    if claim.latent:
        points[:, : loop.model.latent_size] = loop.model.encode_rows(states)
    elif len(claim.low) > states.shape[1]:
        points[:, : states.shape[1]] = states
    return np.asarray(points)


def shortfalls(claim: Claim, points: Floats) -> Floats:
    """How far the worst goal is below zero; −∞ off the box or where a premise fails."""
    parts = []
    for block in np.array_split(points, 1 + len(points) // _BLOCK):
        block = claim.complete(block)
        premises, goals = claim(block)
        applies = np.asarray(((claim.low <= block) & (block <= claim.high)).all(axis=1))
        applies &= ~(premises < 0.0).any(axis=1)
        parts.append(np.where(applies, np.nan_to_num(-goals.min(axis=1), nan=np.inf), -np.inf))
    return np.concatenate(parts)


def find_failures(claim: Claim, points: Floats, rng: np.random.Generator) -> tuple[float, Floats]:
    """The worst shortfall found, and the points that fail, worst first."""
    scores = shortfalls(claim, points)
    order = np.argsort(-scores)[: min(2000, np.count_nonzero(scores > -np.inf))]
    if not len(order):
        return -np.inf, points[:0]
    worst = worst_case(
        lambda rows: shortfalls(claim, np.clip(rows, claim.low, claim.high)),
        points[order],
        rng=rng,
        feasible=lambda rows: np.ones(len(rows)),
        starts=32,
        iterations=30,
    )
    failing = points[order[scores[order] > 0.0]]
    peak = np.clip(worst.point, claim.low, claim.high)
    return worst.value, claim.complete(np.vstack([peak, failing]) if worst.value > 0 else failing)
