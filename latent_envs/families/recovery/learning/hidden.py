"""The check that what a model reads shows the violations.

A small model error does not: a pole's angle predicts itself while an unseen cart leaves the track.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.families.recovery.learning.collect import Guard, collect
from latent_envs.families.recovery.learning.experience import Steps
from latent_envs.families.recovery.learning.trial import LEVEL, usual_value
from latent_envs.families.recovery.learning.workers import Workers
from latent_envs.families.recovery.model import RecoveryBarrier, RecoveryModel
from latent_envs.models import Certificate

# The level ends this far above the unsafe steps, and at most at this share of a start's barrier.
_CLEARANCE, _SHARE = 0.01, 0.5
_MARGINS = (-10.0, 10.0)


def fresh_attack(
    model: RecoveryModel, workers: Workers, count: int, rng: np.random.Generator
) -> Steps:
    """Behind a filter that is often far too weak, so that it goes where training did not."""
    return workers.gather(collect, Guard(model.tables, 0.0, _MARGINS), count, rng)


def _unsafe_states(*runs: Steps) -> Floats:
    return np.concatenate([run.following[run.violated] for run in runs]).astype(float)


def level_above(model: RecoveryModel, *runs: Steps) -> float:
    """The least level at which none of these violations ends in the set."""
    values = model.encode_rows(_unsafe_states(*runs))[:, 0]
    return max(float(values.max(initial=-np.inf)) + _CLEARANCE, LEVEL)


def highest_level(model: RecoveryModel, seen: Steps) -> float:
    """Violations that need a higher one look much like the starts."""
    return max(_SHARE * usual_value(model.tables, seen.states[np.roll(seen.last, 1)]), LEVEL)


def is_blind(model: RecoveryModel, seen: Steps) -> bool:
    """Whether the first step of a violation looks like the starts, though it was learned from.

    A repair could only learn such a step by heart, which would hide the evidence.
    """
    entering = seen._replace(violated=seen.violated & ~seen.goes_on)
    return level_above(model, entering) > highest_level(model, seen)


def clear_of_violations(
    model: RecoveryModel, certificate: Certificate, seen: Steps, *fresh: Steps
) -> tuple[RecoveryModel, str | None]:
    """Raise the level until no unsafe step, of training or of a fresh attack, ends in the set.

    If that would leave little of the set, the level stays. The model then keeps the worst such
    state, and the second value says what is wrong.
    """
    barrier, level = certificate.function, certificate.invariant_level
    assert isinstance(barrier, RecoveryBarrier)
    needed = level_above(model, seen, *fresh)
    if needed <= highest_level(model, seen):
        barrier = replace(barrier, margin=max(barrier.margin, needed + barrier.trust))
        levels: dict[str, Any] = {"attractive_level": needed, "invariant_level": needed}
        return model.with_certificates(replace(certificate, function=barrier, **levels)), None
    unsafe = _unsafe_states(seen, *fresh)
    values = model.encode_rows(unsafe)[:, 0]
    return replace(model, unsafe_state=unsafe[values.argmax()]).with_certificates(certificate), (
        f"{(values >= level).sum()} of {len(values)} unsafe steps looked safe to the model, so its "
        "observations may not show all that makes a step unsafe"
    )
