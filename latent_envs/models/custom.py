"""A model made of a user's own functions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from latent_envs.arrays import Floats, as_floats, as_number, as_rows, require_choice
from latent_envs.errors import InvalidInputError, NoGuaranteeError
from latent_envs.files import PathLike
from latent_envs.models.certificate import Certificate, LatentFunction
from latent_envs.models.model import LatentModel
from latent_envs.models.user_function import UserFunction

Function = Callable[..., Any]

_PATH_STEPS = 8


@dataclass(frozen=True)
class UserScalars(LatentFunction):
    """The least of several of the user's functions."""

    functions: tuple[UserFunction, ...]

    def __call__(self, latents: Floats) -> Floats:
        return np.asarray(self.parts(latents).min(axis=1))

    def parts(self, latents: Floats) -> Floats:
        values = [[function.scalar(z) for function in self.functions] for z in latents]
        return np.array(values).reshape(len(latents), len(self.functions))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FunctionModel(LatentModel):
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

    def path(self, state: Floats, action: Floats, steps: int) -> Floats:
        """z at ``steps`` even instants of a held action, by RK4 with the context held too."""
        latent, context = self._start(state)
        step = (self.hold_time or 0.0) / steps

        def rate(point: Floats) -> Floats:
            drift, inputs = self._terms(point, context)
            return drift + inputs @ action

        points = []
        for _ in range(steps):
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
        return np.array([self.path(state, action, _PATH_STEPS)[-1] for state, action in rows])

    def fingerprint_with(self, certificate: Certificate) -> None:
        """Python functions have no weights to hash."""

    def save(self, path: PathLike) -> None:
        raise InvalidInputError(
            "a model made of Python functions cannot be saved, because a model file holds no "
            "code: keep the call to from_functions instead"
        )


def from_functions(
    *,
    encode: Function,
    drift: Function,
    input_matrix: Function,
    action_space: Box,
    barriers: Function | Sequence[Function] = (),
    lyapunov: Function | None = None,
    alpha: float = 0.1,
    rho: float | None = None,
    gamma: float = 0.0,
    lipschitz: float = 1.0,
    lyapunov_lipschitz: float | None = None,
    invariant_level: float = np.inf,
    time: str = "discrete",
    dt: float | None = None,
    context: Function | None = None,
    example_state: Any = None,
    state_from: str = "observation",
) -> LatentModel:
    """Build a model with z⁺ (or ż) = drift(z) + input_matrix(z) @ u, graded ``"assumed"``.

    Args:
        encode: State ``(n,)`` to latent state ``(k,)``. Any function may be a torch module.
        drift: Latent state to ``(k,)``.
        input_matrix: Latent state to ``(k, m)``.
        action_space: A bounded box of shape ``(m,)``.
        barriers: Latent state to a number; safe means that each is at least 0. The filter adds
            the margin Lγ/α.
        lyapunov: Latent state to a number; positive definite.
        alpha: The barriers' rate: h⁺ ≥ (1 − α)h, or ḣ ≥ −αh.
        rho: The Lyapunov rate: V⁺ ≤ ρV (default 0.99), or V̇ ≤ −ρV (default ``alpha``).
        gamma: A bound on the model's error, over every action in the box.
        lipschitz: A bound on the slope of each barrier.
        lyapunov_lipschitz: A bound on the slope of V; by default ``lipschitz``.
        invariant_level: The largest level of V on which these bounds hold.
        time: ``"discrete"`` or ``"continuous"``.
        dt: How long an action is held; needed in continuous time.
        context: A function of the state, whose value the dynamics get as a second argument.
        example_state: A state on which to try the functions now.
        state_from: Where wrappers find the state: ``"observation"`` or ``"info"``.
    """
    require_choice(time, ("discrete", "continuous"), "time")
    require_action_box(action_space)
    if time == "continuous" and dt is None:
        raise InvalidInputError('time="continuous" needs dt, the time for which an action is held')
    step = None if dt is None else as_number(dt, "dt", above=0.0)
    hold_time = step if time == "continuous" else None
    alpha = as_number(alpha, "alpha", above=0.0)
    gamma = as_number(gamma, "gamma", at_least=0.0)
    lipschitz = as_number(lipschitz, "lipschitz", above=0.0)
    example = None
    if example_state is not None:
        example = as_rows(
            np.atleast_1d(as_floats(example_state, "example_state")), None, "example_state"
        )[0]
    model = FunctionModel(
        action_low=action_space.low,
        action_high=action_space.high,
        state_from=state_from,
        encoder=UserFunction(encode, "encode"),
        drift=UserFunction(drift, "drift"),
        input_matrix=UserFunction(input_matrix, "input_matrix"),
        context=None if context is None else UserFunction(context, "context"),
        hold_time=hold_time,
        known_state_size=None if example is None else example.shape[1],
    )

    assumptions = [f"the model's error is at most γ = {gamma:g} for every action in the box"]
    if hold_time is not None:
        assumptions.append("the condition also holds between the instants that the filter checks")
    certificates = []
    listed = list(barriers) if isinstance(barriers, Sequence) else [barriers]
    if listed:
        _require_rate("α", alpha, hold_time)
        parts = [UserFunction(item, f"barriers[{index}]") for index, item in enumerate(listed)]
        claim = "h ≥ 0 is safe, and some action meets the condition wherever the state goes"
        certificates.append(
            Certificate(
                kind="barrier",
                grade="assumed",
                function=UserScalars(tuple(parts)),
                gamma=gamma,
                lipschitz=lipschitz,
                rate=alpha,
                attractive_level=0.0,
                invariant_level=0.0,
                assumptions=(*assumptions, f"no barrier's slope is above {lipschitz:g}", claim),
            )
        )
    if lyapunov is not None:
        default = 0.99 if hold_time is None else alpha
        rate = as_number(default if rho is None else rho, "rho", at_least=0.0)
        decay = 1.0 - rate if hold_time is None else rate
        if decay <= 0.0:
            needed = "ρ < 1" if hold_time is None else "ρ > 0"
            raise NoGuaranteeError(f"no guarantee exists: {needed} fails for rho = {rate:g}")
        _require_rate("ρ", rate, hold_time)
        slope = lipschitz if lyapunov_lipschitz is None else lyapunov_lipschitz
        slope = as_number(slope, "lyapunov_lipschitz", above=0.0)
        if invariant_level != np.inf:
            invariant_level = as_number(invariant_level, "invariant_level", above=0.0)
        certificates.append(
            Certificate(
                kind="lyapunov",
                grade="assumed",
                function=UserScalars((UserFunction(lyapunov, "lyapunov"),)),
                gamma=gamma,
                lipschitz=slope,
                rate=rate,
                attractive_level=slope * gamma / decay,
                invariant_level=invariant_level,
                assumptions=(*assumptions, f"V is positive definite with slope at most {slope:g}"),
            )
        )
    if not certificates:
        raise InvalidInputError("give at least one of barriers and lyapunov")
    if example is not None:
        model.affine_terms(example)
        for certificate in certificates:
            certificate.function(model.encode_rows(example))
    return model.with_certificates(*certificates)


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
