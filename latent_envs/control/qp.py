"""The projection that every filter asks of qpsolvers."""

import warnings
from typing import Any

import numpy as np
import qpsolvers
from scipy import sparse

from latent_envs.arrays import Floats

SOLVERS = ("auto", "osqp", "daqp")

_SETTINGS: dict[str, dict[str, Any]] = {
    # OSQP's default tolerance of 1e-3 passes unsafe actions, and its polishing prints.
    "osqp": {
        "eps_abs": 1e-10,
        "eps_rel": 1e-10,
        "max_iter": 50_000,
        "polishing": False,
        "raise_error": False,
    },
    "daqp": {"primal_tol": 1e-12},
}


def unit_of(low: Floats, high: Floats) -> float:
    """What absolute tolerances are measured in: 1, or the width of a smaller box."""
    return min(float((high - low).max()), 1.0) or 1.0


def project(
    point: Floats, normals: Floats, offsets: Floats, low: Floats, high: Floats, solver: str
) -> Floats | None:
    """The nearest u to ``point`` in the box with ``normals @ u >= offsets``.

    Returns ``None`` if there is none or the solver fails. The caller must check the answer.
    """
    if not (np.isfinite(normals).all() and np.isfinite(offsets).all()):
        return None
    reach = np.stack([normals * low, normals * high])
    if (reach.max(axis=0).sum(axis=1) < offsets).any():
        return None
    # Rows that the whole box meets go, zero rows among them. The rest get unit length, so the
    # solver's tolerance means the same however a barrier is scaled.
    binding = reach.min(axis=0).sum(axis=1) < offsets
    if not binding.any():
        return np.clip(point, low, high)
    sizes = np.hypot.reduce(normals[binding], axis=1, initial=0.0)
    rows, bounds = -normals[binding] / sizes[:, None], -offsets[binding] / sizes
    # Of rows that point the same way only the tightest counts; repeats stall the solvers.
    order = np.argsort(bounds)
    kept = order[np.unique(rows[order].round(9) + 0.0, axis=0, return_index=True)[1]]
    name = "daqp" if solver == "auto" else solver
    matrix = sparse.csc_matrix if name == "osqp" else np.asarray
    unit = unit_of(low, high)
    problem = (matrix(np.eye(len(point))), -point / unit, matrix(rows[kept]), bounds[kept] / unit)
    try:
        with warnings.catch_warnings():
            # qpsolvers warns of each status other than solved; the caller reports it instead.
            warnings.simplefilter("ignore")
            answer = qpsolvers.solve_qp(
                *problem, lb=low / unit, ub=high / unit, solver=name, **_SETTINGS[name]
            )
    except qpsolvers.QPError:
        return None
    if answer is None or not np.isfinite(answer).all():
        return None
    return np.asarray(np.clip(answer * unit, low, high))
