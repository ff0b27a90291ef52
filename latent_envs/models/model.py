"""The latent model: an encoder, latent dynamics, and certificates about the true system."""

import copy
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box

from latent_envs.arrays import Array, Floats, as_floats, as_number, as_rows, require_choice
from latent_envs.errors import InvalidInputError, ModelMismatchError
from latent_envs.files import PathLike
from latent_envs.models.certificate import Certificate
from latent_envs.models.origin import Origin
from latent_envs.models.user_function import Function, UserFunction
from latent_envs.stored import fingerprint, freeze_array
from latent_envs.systems import System


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LatentModel(ABC):
    """z = E(x), and z⁺ (or ż) = drift(z) + input_matrix(z)·u.

    Get one from ``load_model``, ``train`` or ``LatentModel.from_functions``. A model cannot be
    edited, and ``dataclasses.replace`` gives one without certificates.
    """

    action_low: Array
    action_high: Array
    state_from: str = "info"
    system: System | None = None
    origin: Origin | None = None
    recipe: Mapping[str, Any] = field(default_factory=dict)
    _certificates: dict[str, Certificate] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        dtype = np.float64 if np.asarray(self.action_low).dtype == np.float64 else np.float32
        low = freeze_array(self, "action_low", (None,), dtype)
        if (freeze_array(self, "action_high", low.shape, dtype) < low).any():
            raise InvalidInputError("action_high must not be below action_low")
        require_choice(self.state_from, ("info", "observation"), "state_from")

    def __repr__(self) -> str:
        grades = {kind: item.grade for kind, item in self._certificates.items()}
        return f"<{type(self).__name__}: {self.time} time, certificates {grades}>"

    @property
    @abstractmethod
    def state_size(self) -> int | None:
        """The length of a state; ``None`` if the model does not know it."""

    @property
    def action_size(self) -> int:
        return len(self.action_low)

    @property
    def action_space(self) -> Box:
        return Box(self.action_low, self.action_high, dtype=self.action_low.dtype.type)

    @property
    def time(self) -> str:
        """``"discrete"`` if the dynamics give z⁺, ``"continuous"`` if they give ż."""
        return "discrete"

    @property
    def dt(self) -> float | None:
        """How long an action is held, where that is known."""
        return None if self.system is None else self.system.dt

    @abstractmethod
    def encode_rows(self, states: Floats) -> Floats:
        """E on checked states ``(rows, n)``."""

    @abstractmethod
    def affine_terms(self, states: Floats) -> tuple[Floats, Floats]:
        """The drift ``(rows, k)`` and the input matrix ``(rows, k, m)`` at E(states)."""

    def predict_rows(self, states: Floats, actions: Floats) -> Floats:
        """The latent states after each action has been held for one step."""
        drift, inputs = self.affine_terms(states)
        return np.asarray(drift + np.einsum("rkm,rm->rk", inputs, actions))

    def error_rows(self, states: Floats, actions: Floats, following: Floats) -> Floats:
        """E(x⁺) less its prediction; in continuous time, per second of the step."""
        errors = self.encode_rows(following) - self.predict_rows(states, actions)
        return errors / self.dt if self.time == "continuous" and self.dt else errors

    def control_rows(self, latents: Floats) -> Floats | None:
        """The actions of the model's own stabilising controller, if it has one."""
        return None

    def encode(self, state: Any) -> Floats:
        """z = E(x), for one state or a batch."""
        states, single = as_rows(state, self.state_size, "the state")
        latents = self.encode_rows(states)
        return latents[0] if single else latents

    def predict(self, state: Any, action: Any) -> Floats:
        """The latent state that the model expects after one step from the true ``state``."""
        states, actions, single = self.paired_rows(state, action)
        latents = self.predict_rows(states, actions)
        return latents[0] if single else latents

    def conjugacy_error(self, state: Any, action: Any, next_state: Any) -> Any:
        """The size of the model's error on one true step, or on each of a batch."""
        states, actions, single = self.paired_rows(state, action)
        following, _ = as_rows(next_state, states.shape[1], "the next state")
        if len(following) != len(states):
            raise InvalidInputError(f"got {len(states)} states but {len(following)} next states")
        sizes = np.linalg.norm(self.error_rows(states, actions, following), axis=1)
        return float(sizes[0]) if single else sizes

    def paired_rows(self, state: Any, action: Any) -> tuple[Floats, Floats, bool]:
        """Check one state and action, or a batch of each, and say whether it was one."""
        states, one_state = as_rows(state, self.state_size, "the state")
        actions, one_action = as_rows(action, self.action_size, "the action")
        if one_state != one_action or len(states) != len(actions):
            shapes = states.shape[one_state:], actions.shape[one_action:]
            raise InvalidInputError(
                f"give one action for each state: got shapes {shapes[0]} and {shapes[1]}"
            )
        return states, actions, one_state

    @property
    def certificates(self) -> Mapping[str, Certificate]:
        """The certificates, by kind: ``"barrier"``, ``"lyapunov"`` or both."""
        return dict(self._certificates)

    @property
    def certificate(self) -> Certificate:
        """The barrier certificate if there is one, else the Lyapunov one."""
        return self.certificate_for("barrier" if "barrier" in self._certificates else "lyapunov")

    def certificate_for(self, kind: str) -> Certificate:
        if kind not in self._certificates:
            held = " and ".join(map(repr, self._certificates)) or "none"
            raise InvalidInputError(f"this model has no {kind!r} certificate; it has {held}")
        return self._certificates[kind]

    def fingerprint_with(self, certificate: Certificate) -> str | None:
        """The hash that ties a certificate to these weights and constants."""
        return fingerprint(self, dataclasses.replace(certificate, fingerprint=None))

    def with_certificates(self, *certificates: Certificate) -> Self:
        """A copy with just these certificates. One made for other weights is refused."""
        model, attached = copy.copy(self), {}
        for certificate in certificates:
            expected = self.fingerprint_with(certificate)
            if certificate.fingerprint not in (None, expected):
                raise ModelMismatchError(
                    f"the {certificate.kind} certificate's hash does not match: a weight, a "
                    "constant or the certificate itself was edited after certification"
                )
            attached[certificate.kind] = dataclasses.replace(certificate, fingerprint=expected)
            object.__setattr__(attached[certificate.kind], "_model", model)
        object.__setattr__(model, "_certificates", attached)
        return model

    def rederived(self, system: System) -> Self | None:
        """The model for other constants, where it follows from them exactly."""
        return None

    def save(self, path: PathLike) -> None:
        """Write the model and its certificates to one ``.safetensors`` file, atomically."""
        from latent_envs.models.storage import save_model

        save_model(self, path)

    @staticmethod
    def from_functions(
        *,
        encode: Function,
        drift: Function,
        input_matrix: Function,
        action_space: Box,
        barriers: Function | Sequence[Function] | None = None,
        lyapunov: Function | None = None,
        alpha: float = 0.1,
        rho: float | None = None,
        gamma: float = 0.0,
        lipschitz: float = 1.0,
        lyapunov_lipschitz: float | None = None,
        invariant_level: float = np.inf,
        time: str | None = None,
        dt: float | None = None,
        context: Function | None = None,
        example_state: Any = None,
        state_from: str = "observation",
    ) -> "LatentModel":
        """Build a model with z⁺ (or ż) = drift(z) + input_matrix(z) @ u, graded ``"assumed"``.

        In discrete time the filter checks the end of each step only. In continuous time it checks
        the start and 8 instants of the held action, which is no bound on the path between them.

        Args:
            encode: State ``(n,)`` to latent state ``(k,)``. Any function may be a torch module,
                which is copied and run in evaluation mode.
            drift: Latent state to ``(k,)``.
            input_matrix: Latent state to ``(k, m)``.
            action_space: A bounded box of shape ``(m,)``.
            barriers: Latent state to a number; safe means that each is at least 0. The filter
                adds the margin Lγ/α.
            lyapunov: Latent state to a number; positive definite.
            alpha: The barriers' rate: h⁺ ≥ (1 − α)h, or ḣ ≥ −αh.
            rho: The Lyapunov rate: V⁺ ≤ ρV (default 0.99), or V̇ ≤ −ρV (default ``alpha``).
            gamma: A bound on the model's error, over every action in the box.
            lipschitz: A bound on the slope of each barrier.
            lyapunov_lipschitz: A bound on the slope of V; by default ``lipschitz``.
            invariant_level: The largest level of V on which these bounds hold.
            time: ``"discrete"`` (the default) or ``"continuous"``.
            dt: How long an action is held; needed in continuous time.
            context: A function of the state, whose value the dynamics get as a second argument.
            example_state: A state on which to try the functions now.
            state_from: Where wrappers find the state: ``"observation"`` or ``"info"``.
        """
        from latent_envs.models import custom

        box, gamma = custom.require_action_box(action_space), as_number(gamma, "gamma", at_least=0)
        example = None
        if example_state is not None:
            example = np.atleast_1d(as_floats(example_state, "example_state"))
            example, _ = as_rows(example, None, "example_state")
        model = custom.FunctionModel(
            action_low=box.low,
            action_high=box.high,
            state_from=state_from,
            encoder=UserFunction(encode, "encode"),
            drift=UserFunction(drift, "drift"),
            input_matrix=UserFunction(input_matrix, "input_matrix"),
            context=None if context is None else UserFunction(context, "context"),
            hold_time=custom.hold_time_of(time, dt),
            known_state_size=None if example is None else example.shape[1],
        )
        barrier = custom.assume_barriers(model, barriers, alpha, gamma, lipschitz)
        certificates = [] if barrier is None else [barrier]
        if lyapunov is not None:
            if rho is None:
                rho = alpha if time == "continuous" else 0.99
            slope = lipschitz if lyapunov_lipschitz is None else lyapunov_lipschitz
            certificates.append(
                custom.assume_lyapunov(model, lyapunov, rho, gamma, slope, invariant_level)
            )
        if not certificates:
            raise InvalidInputError("give at least one of barriers and lyapunov")
        model = model.with_certificates(*certificates)
        if example is not None:
            model.try_on(example)
        return model
