"""Gradients of barriers and Lyapunov functions that are known only by their values."""

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.models.certificate import LatentFunction

# About the cube root of each precision, which balances rounding against curvature.
_STEP_IN_FLOAT64, _STEP_IN_FLOAT32 = 3e-6, 3e-3


def gradients(function: LatentFunction, latent: Floats) -> Floats:
    """The gradient of each part at one latent state, ``(k, parts)``, by central differences."""

    def differences(step: float) -> tuple[Floats, Floats]:
        steps = np.diag(step * np.cbrt(np.maximum(np.abs(latent), 1.0)))
        values = np.stack([function.parts(latent + steps), function.parts(latent - steps)])
        widths = np.diag((latent + steps) - (latent - steps))
        return (values[0] - values[1]) / widths[:, None], values

    with np.errstate(all="ignore"):
        slopes, values = differences(_STEP_IN_FLOAT64)
        # Values that all fit float32 were computed in it, and the short step saw only rounding.
        coarse = (values == values.astype(np.float32)).all(axis=(0, 1))
        if coarse.any():
            slopes = np.where(coarse, differences(_STEP_IN_FLOAT32)[0], slopes)
    return slopes
