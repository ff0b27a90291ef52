"""Stabilising controllers for continuous-time latent models with a Lyapunov function.

Along ż = drift(z) + input_matrix(z)·u, V̇ = a + b·u with a = ∇V·drift and b = ∇V·input_matrix.
Both laws suppose that u changes continuously. For a held action, put them behind the Lyapunov
filter, which also says whether V falls fast enough.
"""

from typing import Any

import numpy as np

from latent_envs.arrays import Floats, as_rows, require_finite
from latent_envs.errors import InvalidInputError
from latent_envs.models import LatentModel, ModelLike, load_model
from latent_envs.models.gradients import gradients


def sontag_action(model: ModelLike, state: Any, *, clip: bool = True) -> Floats:
    """Sontag's formula, u = −b·(a + √(a² + ‖b‖⁴))/‖b‖², for one true state or a batch.

    It gives V̇ = −√(a² + ‖b‖⁴), and u = 0 where b = 0. The formula knows no input limits:
    ``clip`` brings u into the action box, where V may then fall more slowly or not at all.

    Args:
        model: A continuous-time model with a Lyapunov function.
        state: One true state ``(n,)``, or a batch ``(rows, n)``.
        clip: Whether to bring the action into its box.
    """
    model = load_model(model)
    free, forced, single = _rates(model, state)
    size = np.hypot.reduce(forced, axis=1, initial=0.0, keepdims=True)
    with np.errstate(all="ignore"):
        ratio = free / size
        root = np.hypot(ratio, size)
        # For a < 0 the sum cancels, and its rationalised form does not.
        effort = np.where(ratio >= 0.0, ratio + root, size * (size / (root - ratio)))
        actions = np.where(size > 0.0, -effort * (forced / size), 0.0)
    if clip:
        actions = np.clip(actions, model.action_low, model.action_high)
    return np.asarray(actions[0] if single else actions)


def argmin_action(model: ModelLike, state: Any) -> Floats:
    """The action in the box with the least V̇, for one true state or a batch.

    Each input goes to a limit. One that has no effect on V̇ stays as near to 0 as it may.

    Args:
        model: A continuous-time model with a Lyapunov function.
        state: One true state ``(n,)``, or a batch ``(rows, n)``.
    """
    model = load_model(model)
    _, forced, single = _rates(model, state)
    targets = np.where(forced == 0.0, 0.0, np.copysign(np.inf, -forced))
    actions = np.clip(targets, model.action_low, model.action_high)
    return np.asarray(actions[0] if single else actions)


def _rates(model: LatentModel, state: Any) -> tuple[Floats, Floats, bool]:
    """a ``(rows, 1)``, b ``(rows, m)``, and whether one state was given."""
    if model.time != "continuous":
        raise InvalidInputError(
            "this controller needs a continuous-time model; for a discrete one, use "
            "LatentLQRAgent or the Lyapunov filter"
        )
    function = model.certificate_for("lyapunov").function
    states, single = as_rows(state, model.state_size, "the state")
    if len(states) == 0:
        return np.empty((0, 1)), np.empty((0, model.action_size)), False
    slopes = np.array([gradients(function, latent)[:, 0] for latent in model.encode_rows(states)])
    require_finite(slopes, "the gradient of the Lyapunov function")
    drift, inputs = model.affine_terms(states)
    free = (slopes * drift).sum(axis=1, keepdims=True)
    return free, np.einsum("rk,rkm->rm", slopes, inputs), single
