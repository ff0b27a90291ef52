"""An invariant latent set means safety only if no unsafe state encodes into it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from latent_envs.arrays import Bools, Floats, as_number, as_rows
from latent_envs.bounds.batched import Batched, rows_of, values_of
from latent_envs.bounds.search import worst_case
from latent_envs.errors import InvalidInputError


@dataclass(frozen=True, eq=False)
class Separation:
    """The unsafe state found deepest in the set {h∘E ≥ −margin}, or nearest to it.

    Args:
        clearance: −margin − h(E(state)). It is not positive if the set holds that state.
        state: The state, ``(n,)``.
    """

    clearance: float
    state: Floats

    @property
    def holds(self) -> bool:
        """Whether every unsafe state that was tried lies outside the set."""
        return self.clearance > 0.0


def check_separation(
    states: Any,
    *,
    encode: Batched,
    barrier: Batched,
    is_safe: Batched,
    margin: float = 0.0,
    domain: Batched | None = None,
    rng: np.random.Generator,
) -> Separation:
    """Search the unsafe states for one with h(E(x)) ≥ −margin. Finding none is not a proof.

    The search stays in ``domain`` (rows → booleans), or else in the bounding box of ``states``. For
    a level c of a Lyapunov function, give −V as ``barrier`` and c as ``margin``.

    Args:
        states: True states ``(rows, n)``.
        encode: E, from states ``(rows, n)`` to latent states ``(rows, k)``.
        barrier: h, from latent states ``(rows, k)`` to ``(rows,)``.
        is_safe: From states ``(rows, n)`` to booleans ``(rows,)``.
        margin: How far below 0 the kept level of h lies.
        domain: From states ``(rows, n)`` to booleans that say where the search may go.
        rng: The source of random numbers.
    """
    rows, _ = as_rows(states, None, "states")
    margin = as_number(margin, "margin")
    low, high = rows.min(axis=0, initial=np.inf), rows.max(axis=0, initial=-np.inf)

    def unsafe(points: Floats) -> Bools:
        if domain is None:
            chosen = np.asarray(((low <= points) & (points <= high)).all(axis=1))
        else:
            chosen = values_of(domain, points, "domain") > 0.0
        chosen[chosen] = ~(values_of(is_safe, points[chosen], "is_safe") > 0.0)
        return chosen

    if not unsafe(rows).any():
        raise InvalidInputError(
            "states holds no unsafe state in the domain, so the check could not fail: sample "
            "beyond the safe set"
        )
    deepest = worst_case(
        lambda points: values_of(barrier, rows_of(encode, points, "encode"), "barrier"),
        rows,
        feasible=unsafe,
        rng=rng,
    )
    return Separation(-margin - deepest.value, deepest.point)
