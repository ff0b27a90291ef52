"""What a latent Lyapunov function V or barrier h implies for the true system.

The model's error costs V∘E or h∘E at most ``drift`` = Lγ a step, or a unit of time. Each result
holds while the state stays in the domain on which L, γ and the latent condition hold.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from latent_envs.arrays import Floats, as_floats, as_number, require_choice, require_finite
from latent_envs.errors import InvalidInputError, NoGuaranteeError

Time = Literal["discrete", "continuous"]
TIMES = ("discrete", "continuous")


def _approach(start: Any, level: float, rate: float, time: Time, times: Any) -> Floats:
    """level + (start − level)·rateᵗ in discrete time, and with e^(−rate·t) in continuous time."""
    first, elapsed = as_floats(start, "start"), as_floats(times, "times")
    require_finite(first, "start")
    if not (elapsed >= 0).all() or (time == "discrete" and (elapsed != np.floor(elapsed)).any()):
        kind = "whole numbers of steps, " if time == "discrete" else ""
        raise InvalidInputError(f"times must be {kind}at least 0, got {times!r}")
    decay = rate**elapsed if time == "discrete" else np.exp(-rate * elapsed)
    return np.asarray(first * decay + level * (1.0 - decay))


@dataclass(frozen=True)
class LyapunovTransfer:
    """Every level of V∘E from ``attractive_level`` up to ``invariant_level`` is invariant.

    Levels are on V's scale. With ``square_root``, ``rate`` is that of √V.

    Args:
        time: ``"discrete"`` or ``"continuous"``.
        rate: ρ, the Lyapunov function's rate.
        attractive_level: c, the level to which V∘E falls.
        invariant_level: The largest level of V whose set fits in the domain.
        square_root: Whether the result was applied to √V.
    """

    time: Time
    rate: float
    attractive_level: float
    invariant_level: float
    square_root: bool = False

    @property
    def vacuous(self) -> bool:
        """Whether no invariant level fits in the domain, so that nothing is guaranteed."""
        return not self.attractive_level <= self.invariant_level

    def bound(self, start: Any, times: Any) -> Floats:
        """The most that V∘E can be at ``times``, from ``start`` at time 0.

        It is infinite where nothing is guaranteed: when vacuous, or from above the invariant level.

        Args:
            start: The value at time 0.
            times: Steps or seconds, in any shape.
        """
        first = as_floats(start, "start")
        if (first < 0).any():
            raise InvalidInputError(f"start is a value of V, so it must be at least 0, got {start}")
        power = 0.5 if self.square_root else 1.0
        curve = _approach(first**power, self.attractive_level**power, self.rate, self.time, times)
        covered = (first <= self.invariant_level) & (not self.vacuous)
        return np.where(covered, curve ** (1.0 / power), np.inf)


@dataclass(frozen=True)
class BarrierTransfer:
    """{h∘E ≥ −margin} is invariant, if the latent condition holds on all of {h ≥ −margin}.

    Args:
        time: ``"discrete"`` or ``"continuous"``.
        alpha: α, the barrier's rate.
        margin: How far below 0 the kept level of h lies.
    """

    time: Time
    alpha: float
    margin: float

    def bound(self, start: Any, times: Any) -> Floats:
        """The least that h∘E can be at ``times``; −inf from a start outside the invariant set.

        Args:
            start: The value at time 0.
            times: Steps or seconds, in any shape.
        """
        rate = 1.0 - self.alpha if self.time == "discrete" else self.alpha
        curve = _approach(start, -self.margin, rate, self.time, times)
        return np.where(as_floats(start, "start") >= -self.margin, curve, -np.inf)


def _drift(lipschitz: float, gamma: float, decoder_term: float) -> float:
    slope = as_number(lipschitz, "lipschitz", at_least=0)
    extra = as_number(decoder_term, "decoder_term", at_least=0)
    return slope * as_number(gamma, "gamma", at_least=0) + extra


def _lyapunov_rate(rate: float, time: Time) -> float:
    require_choice(time, TIMES, "time")
    number = as_number(rate, "rate")
    if time == "discrete" and not 0.0 <= number < 1.0:
        raise NoGuaranteeError(f"V⁺ ≤ rate·V needs 0 ≤ rate < 1, got {rate!r}")
    if time == "continuous" and number <= 0.0:
        raise NoGuaranteeError(f"dV/dt ≤ −rate·V needs rate > 0, got {rate!r}")
    return number


def direct_transfer(
    residual: float, rate: float, *, time: Time = "discrete", invariant_level: float = math.inf
) -> LyapunovTransfer:
    """The result from a bound on |R|: c = residual/(1 − ρ), or residual/ρ if continuous.

    Args:
        residual: A bound on the size of ``value_residual``.
        rate: ρ, the Lyapunov function's rate.
        time: ``"discrete"`` or ``"continuous"``.
        invariant_level: The largest level of V whose set fits in the domain.
    """
    rate = _lyapunov_rate(rate, time)
    pull = 1.0 - rate if time == "discrete" else rate
    if invariant_level != math.inf:
        invariant_level = as_number(invariant_level, "invariant_level", at_least=0)
    level = as_number(residual, "residual", at_least=0) / pull
    return LyapunovTransfer(time, rate, level, invariant_level)


def lyapunov_transfer(
    lipschitz: float,
    gamma: float,
    rate: float,
    *,
    time: Time = "discrete",
    invariant_level: float = math.inf,
    decoder_term: float = 0.0,
) -> LyapunovTransfer:
    """From V⁺ ≤ ρV, c = Lγ/(1 − ρ). From dV/dt ≤ −ρV, c = Lγ/ρ.

    L is the slope of V for a forward γ, and of V∘E for a backward one. ``decoder_term`` is added to
    Lγ: for a backward γ it is the slope of V times the largest decoder error.

    Args:
        lipschitz: L, a bound on the slope.
        gamma: γ, a bound on the model's error.
        rate: ρ, the Lyapunov function's rate.
        time: ``"discrete"`` or ``"continuous"``.
        invariant_level: The largest level of V whose set fits in the domain.
        decoder_term: Added to Lγ, for a decoder that is not an exact right inverse of E.
    """
    drift = _drift(lipschitz, gamma, decoder_term)
    return direct_transfer(drift, rate, time=time, invariant_level=invariant_level)


def _eigenvalues(matrix: Any) -> Floats:
    """The eigenvalues of a positive definite quadratic form, smallest first."""
    form = as_floats(matrix, "matrix")
    if form.ndim != 2 or form.shape[0] != form.shape[1] or form.size == 0:
        raise InvalidInputError(f"matrix must be square, got shape {form.shape}")
    require_finite(form, "matrix")
    values = np.asarray(np.linalg.eigvalsh(0.5 * (form + form.T)), dtype=np.float64)
    if values[0] <= 0.0:
        raise NoGuaranteeError(f"V must be positive definite, but has eigenvalue {values[0]:g}")
    return values


def square_root_transfer(
    matrix: Any,
    gamma: float,
    rate: float,
    *,
    time: Time = "discrete",
    invariant_level: float = math.inf,
) -> LyapunovTransfer:
    """The result for V = zᵀPz applied to √V, whose slope is √λ_max(P) everywhere.

    ``gamma`` is a forward error and ``rate`` is V's. √V has the rate √ρ, or ρ/2 if continuous.

    Args:
        matrix: P, ``(k, k)``.
        gamma: γ, a bound on the model's error.
        rate: ρ, the Lyapunov function's rate.
        time: ``"discrete"`` or ``"continuous"``.
        invariant_level: The largest level of V whose set fits in the domain.
    """
    rate = _lyapunov_rate(rate, time)
    root = lyapunov_transfer(
        math.sqrt(_eigenvalues(matrix)[-1]),
        gamma,
        math.sqrt(rate) if time == "discrete" else 0.5 * rate,
        time=time,
        invariant_level=invariant_level,
    )
    level = root.attractive_level * root.attractive_level
    return LyapunovTransfer(time, root.rate, level, root.invariant_level, square_root=True)


def barrier_transfer(
    lipschitz: float,
    gamma: float,
    alpha: float,
    *,
    time: Time = "discrete",
    decoder_term: float = 0.0,
) -> BarrierTransfer:
    """From h⁺ ≥ (1 − α)·h or dh/dt ≥ −α·h, the margin is Lγ/α. L is as in ``lyapunov_transfer``.

    Args:
        lipschitz: L, a bound on the slope.
        gamma: γ, a bound on the model's error.
        alpha: α, the barrier's rate.
        time: ``"discrete"`` or ``"continuous"``.
        decoder_term: Added to Lγ, for a decoder that is not an exact right inverse of E.
    """
    require_choice(time, TIMES, "time")
    number = as_number(alpha, "alpha")
    if number <= 0.0 or (time == "discrete" and number > 1.0):
        needed = "0 < alpha ≤ 1" if time == "discrete" else "alpha > 0"
        raise NoGuaranteeError(f"a barrier in {time} time needs {needed}, got {alpha!r}")
    return BarrierTransfer(time, number, _drift(lipschitz, gamma, decoder_term) / number)


def kappa_inverse(kappa: Callable[[float], float] | Any, level: float) -> float:
    """κ⁻¹(level): the largest ‖z‖ with V(z) ≤ level, given V(z) ≥ κ(‖z‖).

    ``kappa`` is an increasing function, or the matrix P of V = zᵀPz. The result is infinite if κ
    never passes ``level``.

    Args:
        kappa: An increasing function, or a matrix ``(k, k)``.
        level: A level of V.
    """
    level = as_number(level, "level", at_least=0)
    if not callable(kappa):
        return math.sqrt(level / _eigenvalues(kappa)[0])
    inside, outside = 0.0, 1.0
    while not kappa(outside) > level:
        inside, outside = outside, 2.0 * outside
        if outside == math.inf:
            return math.inf
    # Bisection, and not a faster root finder, keeps an end that is surely outside.
    while inside < (middle := 0.5 * inside + 0.5 * outside) < outside:
        inside, outside = (inside, middle) if kappa(middle) > level else (middle, outside)
    return outside
