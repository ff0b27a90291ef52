"""From the arguments of ``LatentModel.from_functions`` to a model with assumed certificates."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from latent_envs.arrays import as_count, as_floats, as_number, as_rows, require_choice
from latent_envs.bounds.transfer import Time, lyapunov_transfer
from latent_envs.errors import InvalidInputError, NoGuaranteeError, TracingError
from latent_envs.families.functions.model import FunctionModel, first_trace
from latent_envs.families.functions.snapshot import (
    BrakingScalars,
    UserScalars,
    derive,
    take_snapshot,
)
from latent_envs.families.functions.traced import UserCertificate
from latent_envs.families.functions.user_function import UserFunction
from latent_envs.models import Certificate
from latent_envs.spaces import require_action_box
from latent_envs.tracing.watch import Retracer

_UNBOUNDED = "the condition also holds between the instants that the filter checks"
_BOUNDED = "that error is from the model's exact path, all of which the filter bounds"


def build_model(
    *, time: str | None, gamma: float, example_state: Any, action_space: Any, **given: Any
) -> FunctionModel:
    box, gamma = require_action_box(action_space), as_number(gamma, "gamma", at_least=0)
    example, context = None, given["context"]
    if example_state is not None:
        example = np.atleast_1d(as_floats(example_state, "example_state"))
        example, _ = as_rows(example, None, "example_state")
    model = FunctionModel(
        action_low=box.low,
        action_high=box.high,
        state_from=given["state_from"],
        encoder=UserFunction(given["encode"], "encode"),
        drift=UserFunction(given["drift"], "drift"),
        input_matrix=UserFunction(given["input_matrix"], "input_matrix"),
        context=None if context is None else UserFunction(context, "context"),
        hold_time=hold_time_of(time, given["dt"]),
        known_state_size=None if example is None else example.shape[1],
    )
    alpha, rho, slope = given["alpha"], given["rho"], given["lyapunov_lipschitz"]
    barrier = assume_barriers(model, given["barriers"], alpha, gamma, given["lipschitz"])
    certificates = [] if barrier is None else [barrier]
    if (function := given["lyapunov"]) is not None:
        rho = (alpha if time == "continuous" else 0.99) if rho is None else rho
        slope, level = given["lipschitz"] if slope is None else slope, given["invariant_level"]
        certificates.append(assume_lyapunov(model, function, rho, gamma, slope, level))
    if not certificates:
        raise InvalidInputError("give at least one of barriers and lyapunov")
    if example is not None:
        model.with_certificates(*certificates).try_on(example)
    degrees = _degrees(given["relative_degree"], barrier)
    if barrier is not None and max(degrees) > 1:
        certificates[0] = _with_braking(model, barrier, degrees)
    return _traced(model, certificates)


def _degrees(given: Any, barrier: Certificate | None) -> tuple[int, ...]:
    count = 1 if barrier is None else len(cast(UserScalars, barrier.function).functions)
    listed = list(given) if isinstance(given, list | tuple | np.ndarray) else [given] * count
    degrees = tuple(as_count(item, "relative_degree") for item in listed)
    if len(degrees) != count or max(degrees) > (1 if barrier is None else 4):
        raise InvalidInputError(
            f"relative_degree must be a number from 1 to 4, or one for each barrier, got {given!r}"
        )
    return degrees


def _functions(*parts: UserFunction | None) -> dict[str, Any]:
    return {part.name: part.function for part in parts if part is not None}


def _with_braking(
    model: FunctionModel, barrier: Certificate, degrees: tuple[int, ...]
) -> Certificate:
    if model.context is not None:
        raise InvalidInputError(
            "relative_degree needs dynamics that depend on z alone: put the context into z"
        )
    parts = cast(UserScalars, barrier.function).functions
    build = partial(derive, parts, degrees, model, barrier)
    derived = Retracer(build, _functions(model.drift, model.input_matrix, *parts))
    return barrier.revised(function=BrakingScalars(parts, derived))


def _traced(model: FunctionModel, certificates: list[Certificate]) -> FunctionModel:
    """The model with its certificates, and with its tracer or the reason why it has none."""
    scalars = {item.kind: cast(UserScalars, item.function) for item in certificates}
    parts = [model.encoder, model.drift, model.input_matrix, model.context]
    parts += [part for item in scalars.values() for part in item.functions]
    tracer = Retracer(partial(take_snapshot, model, scalars), _functions(*parts))
    reason = first_trace(tracer, model.known_state_size)
    if reason is not None and isinstance(scalars.get("barrier"), BrakingScalars):
        raise TracingError(f"relative_degree needs the functions' derivatives, but {reason}")
    model = replace(model, untraced=reason, tracer=None if reason else tracer, scalars=scalars)
    wording = {_UNBOUNDED: f"{_UNBOUNDED} ({reason})" if reason else _BOUNDED}
    return model.with_certificates(
        *(
            item.revised(assumptions=tuple(wording.get(text, text) for text in item.assumptions))
            for item in certificates
        )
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
        attractive_level=lyapunov_transfer(
            slope, gamma, rho, time=cast(Time, model.time)
        ).attractive_level,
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
        between = _UNBOUNDED
    return UserCertificate(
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
