"""Checking a sensed model's certificate against the equations of its true system."""

import time
from typing import Any

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.families.linear.claims import Claim
from latent_envs.families.linear.learning.vertices import farthest
from latent_envs.families.linear.search import find_failures
from latent_envs.families.sensed.claims import BACKUP, STARTS, SensedLoop
from latent_envs.families.sensed.model import SensedModel
from latent_envs.models import Certificate, Evidence
from latent_envs.models.family import evidence_on
from latent_envs.progress import progress_bar
from latent_envs.systems.flow import in_box

_MOST_VERTICES = 4000


def sample_states(loop: SensedLoop, levels: Floats, rng: np.random.Generator, count: int) -> Floats:
    """Vertices of the set with these levels, points between them, and points further in."""
    model, used = loop.model, ~loop.ignored
    centre = model.operating_state
    below, above = np.maximum([centre - loop.low, loop.high - centre], 1e-12)[:, used]
    faces = loop.barrier.normals @ model.encoder[:, used] / np.maximum(levels, 1e-9)[:, None]
    walls, reach = np.vstack([faces, np.diag(1 / above), np.diag(-1 / below)]), below + above
    aims = rng.normal(size=(min(count, _MOST_VERTICES), len(reach))) / reach
    # Extremes in a few coordinates at once are where products of them are largest.
    aims[::2] *= np.where(rng.random(aims[::2].shape) < 2.5 / len(reach), 1.0, 0.03)
    near = faces[rng.integers(len(faces), size=len(aims[::3]))]
    aims[::3] = near + 0.05 * aims[::3] * (np.abs(near) @ reach)[:, None]
    vertices = farthest(walls, aims, reach)
    first, second = vertices[rng.integers(len(vertices), size=(2, count))]
    points = first + np.maximum(rng.uniform(-0.5, 0.7, (count, 1)), 0.0) * (second - first)
    points[::4] *= rng.random((len(points[::4]), 1))
    states = np.tile(centre, (count, 1))
    states[:, used] += (1.0 - 1e-9) * points
    return states


def sample_points(loop: SensedLoop, claim: Claim, rng: np.random.Generator, count: int) -> Floats:
    """Points of a claim's box at which its premises are likely to hold."""
    points, barrier = in_box(rng, count, claim.low, claim.high), loop.barrier
    if claim.name != STARTS:
        levels = barrier.inner if claim.name == BACKUP.format("inner") else barrier.outer
        points[:, : loop.model.state_size] = sample_states(loop, levels, rng, count)
    return np.asarray(np.clip(points, claim.low, claim.high))


def check_sampled(
    model: SensedModel, certificate: Certificate, *, seed: int, samples: int
) -> Evidence:
    """Search each claim for its worst case."""
    loop, rng = SensedLoop(model, certificate), np.random.default_rng([seed, 0x5E45])
    figures: dict[str, Any] = {"samples": samples, "least_slack": {}}
    found = evidence_on(model, certificate, "sampled", figures=figures)
    if broken := loop.broken_side_condition():
        return found("refuted", broken)
    for claim in loop.claims():
        worst, failures = find_failures(claim, sample_points(loop, claim, rng, samples), rng)
        if len(failures):
            return found("refuted", f"it is false that {claim.name}", counterexample=failures[0])
        if worst == -np.inf:
            return found("unknown", f"no sample tested that {claim.name}")
        figures["least_slack"][claim.name] = -worst
    return found("holds")


def check_proved(
    model: SensedModel, certificate: Certificate, *, seconds: float, memory: float
) -> Evidence:
    """Prove each claim by branch and bound. The budget of time is for all of them together."""
    loop, end = SensedLoop(model, certificate), time.monotonic() + seconds
    figures: dict[str, Any] = {"boxes": {}}
    found = evidence_on(model, certificate, "proved", figures=figures)
    if broken := loop.broken_side_condition():
        return found("refuted", broken)
    for claim in loop.claims():
        with progress_bar(f"Proving that {claim.name}", 1.0) as advance:
            proof = claim.prove(max(end - time.monotonic(), 0.0), memory, advance)
        figures["boxes"][claim.name] = proof.boxes
        if proof.status == "refuted":
            cause = f"it is false that {claim.name}"
            return found("refuted", cause, counterexample=proof.counterexample)
        if proof.status != "proved":
            return found("unknown", f"it is open whether {claim.name}", boxes_left=proof.boxes_left)
    return found("proved")
