"""A model made of a user's own functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from latent_envs.arrays import ROUNDING, Bools, Floats, as_number, require_choice
from latent_envs.errors import InvalidInputError, NoGuaranteeError
from latent_envs.files import PathLike
from latent_envs.models.certificate import Certificate, LatentFunction
from latent_envs.models.gradients import gradients
from latent_envs.models.model import LatentModel
from latent_envs.models.user_function import UserFunction

# How many instants of a held action are computed, and checked, in continuous time.
HOLD_INSTANTS = 8


@dataclass(frozen=True)
class UserScalars(LatentFunction):
    """The least of several of the user's functions."""

    functions: tuple[UserFunction, ...]

    def __call__(self, latents: Floats) -> Floats:
        return np.asarray(self.parts(latents).min(axis=1))

    def parts(self, latents: Floats) -> Floats:
        values = [[function.scalar(z) for function in self.functions] for z in latents]
        return np.array(values).reshape(len(latents), len(self.functions))


@dataclass(frozen=True, kw_only=True, eq=False)
class UserCertificate(Certificate):
    """A certificate whose functions may have any scale."""

    def admits(self, states: Floats, values: Floats, allowance: float = ROUNDING) -> Bools:
        """Rounding is allowed for as a distance in z: on h's scale, 1e-9 could be any distance."""
        sign = 1.0 if self.kind == "barrier" else -1.0
        inside = sign * values >= sign * self.invariant_level
        for row in np.flatnonzero(~inside & np.isfinite(values)):
            latents = self._owner().encode_rows(states[row : row + 1])
            room = sign * (self.function.parts(latents)[0] - self.invariant_level)
            slopes = np.hypot.reduce(gradients(self.function, latents[0]), axis=0, initial=0.0)
            allowed = allowance * np.nan_to_num(slopes, nan=0.0, posinf=0.0)
            inside[row] = (room >= -allowed).all()
        inside &= not self.vacuous
        return inside if self.domain is None else inside & self.domain.contains(states)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FunctionModel(LatentModel):
    """Build it with ``LatentModel.from_functions``."""

    encoder: UserFunction
    drift: UserFunction
    input_matrix: UserFunction
    context: UserFunction | None
    hold_time: float | None
    known_state_size: int | None

    @property
    def state_size(self) -> int | None:
        return self.known_state_size

    @property
    def time(self) -> str:
        return "discrete" if self.hold_time is None else "continuous"

    @property
    def dt(self) -> float | None:
        return self.hold_time

    def encode_rows(self, states: Floats) -> Floats:
        return np.array([self.encoder.finite(None, state) for state in states])

    def _terms(self, latent: Floats, context: tuple[Any, ...]) -> tuple[Floats, Floats]:
        size = len(latent)
        return (
            self.drift.finite((size,), latent, *context),
            self.input_matrix.finite((size, self.action_size), latent, *context),
        )

    def _start(self, state: Floats) -> tuple[Floats, tuple[Any, ...]]:
        context = () if self.context is None else (self.context.raw(state),)
        return self.encoder.finite(None, state), context

    def affine_terms(self, states: Floats) -> tuple[Floats, Floats]:
        drifts, inputs = zip(*(self._terms(*self._start(state)) for state in states), strict=True)
        return np.array(drifts), np.array(inputs)

    def path(self, state: Floats, action: Floats) -> Floats:
        """z at even instants of a held action, by RK4 with the context held too."""
        latent, context = self._start(state)
        step = (self.hold_time or 0.0) / HOLD_INSTANTS

        def rate(point: Floats) -> Floats:
            drift, inputs = self._terms(point, context)
            return drift + inputs @ action

        points = []
        for _ in range(HOLD_INSTANTS):
            first = rate(latent)
            second = rate(latent + step / 2 * first)
            third = rate(latent + step / 2 * second)
            fourth = rate(latent + step * third)
            latent = latent + step / 6 * (first + 2 * (second + third) + fourth)
            points.append(latent)
        return np.array(points)

    def predict_rows(self, states: Floats, actions: Floats) -> Floats:
        if self.hold_time is None:
            return super().predict_rows(states, actions)
        rows = zip(states, actions, strict=True)
        return np.array([self.path(state, action)[-1] for state, action in rows])

    def try_on(self, states: Floats) -> None:
        """Call every function once, so that a wrong one is named now."""
        self.affine_terms(states)
        for kind, certificate in self.certificates.items():
            values = certificate.function(self.encode_rows(states))
            if np.isnan(values).any():
                raise InvalidInputError(f"the {kind} function is NaN at example_state")
            if kind == "lyapunov" and (values < 0.0).any():
                raise InvalidInputError("lyapunov must not be negative, but is at example_state")

    def fingerprint_with(self, certificate: Certificate) -> None:
        """Python functions have no weights to hash."""

    def save(self, path: PathLike) -> None:
        raise InvalidInputError(
            "a model made of Python functions cannot be saved, because a model file holds no "
            "code: keep the call to from_functions instead"
        )


def hold_time_of(time: str | None, dt: float | None) -> float | None:
    """How long a continuous-time model holds its action; ``None`` in discrete time."""
    if time is None and dt is not None:
        # Reading ż as z⁺ would certify the wrong system.
        raise InvalidInputError(
            'with dt, say what the dynamics give: time="continuous" for ż, "discrete" for z⁺'
        )
    require_choice("discrete" if time is None else time, ("discrete", "continuous"), "time")
    if time == "continuous" and dt is None:
        raise InvalidInputError('time="continuous" needs dt, the time for which an action is held')
    step = None if dt is None else as_number(dt, "dt", above=0.0)
    return step if time == "continuous" else None


def assume_barriers(
    model: FunctionModel, barriers: Any, alpha: float, gamma: float, lipschitz: float
) -> Certificate | None:
    listed = list(barriers) if isinstance(barriers, Sequence) else [barriers]
    if barriers is None or not listed:
        return None
    alpha = as_number(alpha, "alpha", above=0.0)
    lipschitz = as_number(lipschitz, "lipschitz", above=0.0)
    _require_rate("α", alpha, model.hold_time)
    return _assumed(
        model,
        [UserFunction(item, f"barriers[{index}]") for index, item in enumerate(listed)],
        gamma,
        f"no barrier's slope is above {lipschitz:g}",
        "h ≥ 0 is safe, and some action meets the condition wherever the state goes",
        kind="barrier",
        lipschitz=lipschitz,
        rate=alpha,
        attractive_level=0.0,
        invariant_level=0.0,
    )


def assume_lyapunov(
    model: FunctionModel, function: Any, rho: float, gamma: float, slope: float, level: float
) -> Certificate:
    rho = as_number(rho, "rho", at_least=0.0)
    decay = 1.0 - rho if model.hold_time is None else rho
    if decay <= 0.0:
        needed = "ρ < 1" if model.hold_time is None else "ρ > 0"
        raise NoGuaranteeError(f"no guarantee exists: {needed} fails for rho = {rho:g}")
    _require_rate("ρ", rho, model.hold_time)
    slope = as_number(slope, "lyapunov_lipschitz", above=0.0)
    return _assumed(
        model,
        [UserFunction(function, "lyapunov")],
        gamma,
        f"V is positive definite with slope at most {slope:g}",
        kind="lyapunov",
        lipschitz=slope,
        rate=rho,
        attractive_level=slope * gamma / decay,
        invariant_level=level if level == np.inf else as_number(level, "invariant_level", above=0),
    )


def _assumed(
    model: FunctionModel, parts: list[UserFunction], gamma: float, *claims: str, **fields: Any
) -> Certificate:
    error = f"the model's error is at most γ = {gamma:g} for every action in the box"
    if model.hold_time is None:
        between = "only the state at the end of each step matters"
    else:
        error += ", per second that it is held"
        between = "the condition also holds between the instants that the filter checks"
    return UserCertificate(
        grade="assumed",
        function=UserScalars(tuple(parts)),
        gamma=gamma,
        assumptions=(error, between, *claims),
        **fields,
    )


def _require_rate(symbol: str, rate: float, hold_time: float | None) -> None:
    if rate * (hold_time or 1.0) > 1.0:
        product = symbol if hold_time is None else f"{symbol}·dt"
        name = "alpha" if symbol == "α" else "rho"
        raise NoGuaranteeError(f"no guarantee exists: {product} ≤ 1 fails for {name} = {rate:g}")


def require_action_box(space: Any) -> Box:
    """Refuse an action space that a filter cannot work in."""
    if not isinstance(space, Box) or len(space.shape) != 1 or space.dtype not in ("f4", "f8"):
        raise InvalidInputError(
            f"the action space must be a one-dimensional Box of float32 or float64, got {space}"
        )
    if not space.is_bounded():
        raise InvalidInputError(f"the action space must have finite bounds, got {space}")
    return space
