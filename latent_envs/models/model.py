"""The latent model: an encoder, latent dynamics, and certificates about the true system."""

import copy
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self, cast

import numpy as np
from gymnasium.spaces import Box

from latent_envs import registry
from latent_envs.arrays import (
    ROUNDING,
    Array,
    Floats,
    as_floats,
    as_rows,
    as_vector,
    require_choice,
)
from latent_envs.errors import InvalidInputError, ModelMismatchError
from latent_envs.files import PathLike
from latent_envs.models.certificate import Certificate
from latent_envs.models.model_file import write_model_file
from latent_envs.models.window import FORM, with_window
from latent_envs.serialise import fingerprint, freeze_array
from latent_envs.spaces import ActionCoding, Layout
from latent_envs.systems import System
from latent_envs.tasks.behaviour import behaviour_of
from latent_envs.tasks.memory import Memory
from latent_envs.tasks.origin import Origin
from latent_envs.tasks.task import Task

Function = Callable[..., Any]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LatentModel(ABC):
    """An encoder, a model of how its output moves, and the certificates that they have earned.

    The encoder E maps a true state x of length n to a latent state z of length k. Under an action u
    of length m, z⁺ (or ż) = drift(z) + input_matrix(z)·u.

    Get a model from ``load_model``, ``train`` or ``LatentModel.from_functions``. It cannot be
    edited, and ``dataclasses.replace`` gives one without certificates.

    Args:
        action_low: The least value of each entry of the action, ``(m,)``.
        action_high: The largest, ``(m,)``.
        state_from: Where wrappers read the true state: ``"info"`` or ``"observation"``.
        system: The true system's equations and constants, if the model was made for some.
        origin: A record of the environment that it was trained on, if any.
        recipe: The options of its training.
    """

    # The name of its ``Family``. With none, the general filter and checks serve it.
    family: ClassVar[str] = ""
    # Whether its user vouches for it. On another environment it then loses its grade, and runs on.
    hand_written: ClassVar[bool] = False
    # Whether its certificates allow for the sensor error and the delay of its ``system``.
    allows_for_sensing: ClassVar[bool] = False
    # How far outside its set the filter still counts a state as inside.
    allowance: ClassVar[float] = ROUNDING
    # A copy of an environment shares the models of its wrappers.
    is_constant: ClassVar[bool] = True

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
        if self.system is not None and self.system.sensing and not self.allows_for_sensing:
            raise InvalidInputError(
                f"a {type(self).__name__} cannot allow for {self.system.sensing}: train one for it"
            )

    def __repr__(self) -> str:
        grades = {kind: item.grade for kind, item in self._certificates.items()}
        return f"<{type(self).__name__}: {self.time} time, certificates {grades}>"

    @property
    @abstractmethod
    def state_size(self) -> int | None:
        """The length of a state, with any actions in flight; ``None`` if it is not known."""

    @property
    def latent_size(self) -> int:
        """The length of z."""
        if self.state_size is None:
            raise InvalidInputError("the length of the state is unknown, and so is that of z")
        with np.errstate(all="ignore"):
            return int(self.encode_rows(np.ones((1, self.state_size))).shape[1])

    @property
    def action_size(self) -> int:
        return len(self.action_low)

    @property
    def action_box(self) -> tuple[Floats, Floats]:
        """The low and high corners of the actions, in float64."""
        return self.action_low.astype(np.float64), self.action_high.astype(np.float64)

    @property
    def action_space(self) -> Any:
        return Box(self.action_low, self.action_high, dtype=self.action_low.dtype.type)

    @cached_property
    def coding(self) -> ActionCoding:
        """Between the action space and the vectors that the methods on rows take."""
        return ActionCoding(self.action_space)

    @property
    def layout(self) -> Layout:
        """What makes a state of a ``Dict`` observation, or of a picture."""
        return Layout()

    @cached_property
    def memory(self) -> Memory | None:
        """What the model's state holds of the past, beside the newest measurement."""
        system = self.system
        if system is None or system.sensing is None or not system.sensing.delay:
            return None
        return Memory(
            size=system.state_size,
            low=self.action_low,
            high=self.action_high,
            resting_action=system.resting_action,
            delay=system.sensing.delay,
        )

    def full_state(self, state: Any, pending: Any = None, window: Any = None) -> Any:
        """The state of a model with a delay or a history: the measured one, then what it keeps.

        Args:
            state: One measured state ``(n,)``, or a batch ``(rows, n)``.
            pending: The actions in flight ``(delay, m)`` with the oldest first, or a batch.
            window: For a model with a history, the earlier observations and actions, as its filter
                takes them.
        """
        memory = self.memory
        if (memory is None or not memory.delay) and pending is not None and np.size(pending):
            advice = "" if memory is None else ": its window holds the actions that were sent"
            raise InvalidInputError(
                f"this model is for no delay, so it takes no pending actions{advice}"
            )
        if window is not None:
            if memory is None or memory.history == 1:
                raise InvalidInputError("this model has no history, so it takes no window")
            return with_window(memory, self.layout, self.coding, state, window)
        if memory is None or pending is None or not memory.delay:
            return state
        measured, single = as_rows(self.layout(state), memory.size, "the state", finite=False)
        return memory.join(measured[0] if single else measured, pending)

    def state_rows(
        self, state: Any, name: str = "the state", *, finite: bool = True
    ) -> tuple[Floats, bool]:
        """Check one state or a batch, and say whether it was one.

        Args:
            state: One true state ``(n,)``, or a batch ``(rows, n)``.
            name: What an error calls the state.
            finite: Whether to refuse NaN and infinity.
        """
        memory, state = self.memory, self.layout(state)
        if memory is not None and as_floats(state, name).shape[-1:] == (memory.size,):
            if memory.history > 1:
                raise InvalidInputError(
                    f"this model reads the last {memory.history} observations. Pass {FORM}"
                )
            raise InvalidInputError(
                f"this model is for delay={memory.delay}, and needs the actions in flight: pass "
                "pending=, or model.full_state(state, pending) in place of the state"
            )
        return as_rows(state, self.state_size, name, finite=finite)

    @property
    def time(self) -> str:
        """``"discrete"`` if the dynamics give z⁺, ``"continuous"`` if they give ż."""
        return "discrete"

    @property
    def dt(self) -> float | None:
        """How long an action is held, where that is known."""
        return None if self.system is None else self.system.dt

    @property
    def task(self) -> Task:
        """What the model was made for."""
        bounds = [item.disturbance_bound for item in self._certificates.values()]
        return Task(
            origin=self.origin or Origin(),
            action_space=self.action_space,
            state_from=self.state_from,
            system=self.system,
            disturbance=min((bound for bound in bounds if bound is not None), default=np.inf),
            as_trained=None in bounds,
            dt=self.dt if self.time == "continuous" and self.system is None else None,
            binding=not self.hand_written or self.system is not None,
        )

    @abstractmethod
    def encode_rows(self, states: Floats) -> Floats:
        """E on checked states ``(rows, n)``.

        Args:
            states: True states ``(rows, n)``.
        """

    @abstractmethod
    def affine_terms(self, states: Floats) -> tuple[Floats, Floats]:
        """The drift ``(rows, k)`` and the input matrix ``(rows, k, m)`` at E(states).

        Args:
            states: True states ``(rows, n)``.
        """

    def predict_rows(self, states: Floats, actions: Floats) -> Floats:
        """The latent states after each action has been held for one step.

        Args:
            states: True states ``(rows, n)``.
            actions: An action for each state, ``(rows, m)``.
        """
        drift, inputs = self.affine_terms(states)
        return np.asarray(drift + np.einsum("rkm,rm->rk", inputs, actions))

    def error_rows(self, states: Floats, actions: Floats, following: Floats) -> Floats:
        """E(x⁺) less its prediction; in continuous time, per second of the step.

        Args:
            states: True states ``(rows, n)``.
            actions: An action for each state, ``(rows, m)``.
            following: The state after each step, ``(rows, n)``.
        """
        errors = self.encode_rows(following) - self.predict_rows(states, actions)
        return errors / self.dt if self.time == "continuous" and self.dt else errors

    def control_rows(self, latents: Floats) -> Floats | None:
        """The actions of the model's own stabilising controller, if it has one.

        Args:
            latents: Latent states ``(rows, k)``.
        """
        return None

    def encode(self, state: Any) -> Floats:
        """z = E(x), for one state or a batch.

        Args:
            state: One true state ``(n,)``, or a batch ``(rows, n)``.
        """
        states, single = self.state_rows(state)
        latents = self.encode_rows(states)
        return latents[0] if single else latents

    def predict(self, state: Any, action: Any) -> Floats:
        """The latent state that the model expects after one step from the true ``state``.

        Args:
            state: One true state ``(n,)``, or a batch ``(rows, n)``.
            action: One action ``(m,)``, or one for each state ``(rows, m)``.
        """
        states, actions, single = self.paired_rows(state, action)
        latents = self.predict_rows(states, actions)
        return latents[0] if single else latents

    def conjugacy_error(self, state: Any, action: Any, next_state: Any) -> Any:
        """The size of the model's error on one true step, or on each of a batch.

        Args:
            state: One true state ``(n,)``, or a batch ``(rows, n)``.
            action: One action ``(m,)``, or one for each state ``(rows, m)``.
            next_state: The true state after the step, in the shape of ``state``.
        """
        states, actions, single = self.paired_rows(state, action)
        following, _ = as_rows(self.layout(next_state), states.shape[1], "the next state")
        if len(following) != len(states):
            raise InvalidInputError(f"got {len(states)} states but {len(following)} next states")
        sizes = np.linalg.norm(self.error_rows(states, actions, following), axis=1)
        return float(sizes[0]) if single else sizes

    def paired_rows(self, state: Any, action: Any) -> tuple[Floats, Floats, bool]:
        """Check one state and action, or a batch of each, and say whether it was one.

        Args:
            state: One true state ``(n,)``, or a batch ``(rows, n)``.
            action: One action ``(m,)``, or one for each state ``(rows, m)``.
        """
        states, one_state = self.state_rows(state)
        action = self.coding.vectors(action, "the action", single=one_state)
        if one_state:
            action = as_vector(action, self.action_size, "the action")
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
        """The certificate of this kind, or an error that says which the model has.

        Args:
            kind: Which of the model's certificates to use: ``"barrier"`` or ``"lyapunov"``.
        """
        if kind not in self._certificates:
            held = " and ".join(map(repr, self._certificates)) or "none"
            raise InvalidInputError(f"this model has no {kind!r} certificate; it has {held}")
        return self._certificates[kind]

    def fingerprint_with(self, certificate: Certificate) -> str | None:
        """The hash that ties a certificate to these weights and constants.

        Args:
            certificate: The certificate to hash.
        """
        return fingerprint(self, dataclasses.replace(certificate, fingerprint=None))

    def with_certificates(self, *certificates: Certificate) -> Self:
        """A copy with just these certificates. One made for other weights is refused.

        Args:
            *certificates: At most one of each kind.
        """
        model, attached = copy.copy(self), {}
        for certificate in certificates:
            if model.origin is None and model.system is None and certificate._model is not None:
                # A model that is for no task yet takes the one on which a grade was earned.
                object.__setattr__(model, "origin", certificate._model.origin)
        for certificate in map(self._stamped, certificates):
            expected = model.fingerprint_with(certificate)
            if certificate.fingerprint not in (None, expected):
                raise ModelMismatchError(
                    f"the {certificate.kind} certificate's hash does not match: a weight, a "
                    "constant or the certificate itself was edited after certification"
                )
            attached[certificate.kind] = dataclasses.replace(certificate, fingerprint=expected)
            object.__setattr__(attached[certificate.kind], "_model", model)
        object.__setattr__(model, "_certificates", attached)
        return model

    def _stamped(self, certificate: Certificate) -> Certificate:
        """A grade that is new records what the system's code does, as no file holds that code."""
        is_new = certificate.fingerprint is None and certificate.behaviour is None
        if is_new and (certificate.grade not in ("assumed", "none") or certificate.conformal):
            return dataclasses.replace(certificate, behaviour=behaviour_of(self.system))
        return certificate

    def rederived(self, system: System) -> Self | None:
        """The model for other constants, where it follows from them exactly.

        Args:
            system: The same kind of system, with other constants.
        """
        return None

    def bound_to(self, system: System) -> "LatentModel":
        """A hand-written model as data, made for this system. Any other is returned as it is.

        Args:
            system: The true system that a proof is to be about.
        """
        return self

    def with_encoder(self, encoder: Any) -> Self:
        """A copy that reads observations through the ``encoder`` which ``train`` was given.

        Args:
            encoder: That same function or torch module.
        """
        raise InvalidInputError("this model was trained with no encoder=, and takes none")

    def save(self, path: PathLike) -> None:
        """Write the model and its certificates to one ``.safetensors`` file, atomically.

        Args:
            path: The file to write.
        """
        # Attaching checks each hash, so a file that could not be opened again is never written.
        write_model_file(
            path, self, self.with_certificates(*self._certificates.values()).certificates
        )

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
        relative_degree: int | Sequence[int] = 1,
    ) -> "LatentModel":
        """Build a model with z⁺ (or ż) = drift(z) + input_matrix(z) @ u, graded ``"assumed"``.

        Functions in plain NumPy are traced and compiled. The model can then be saved, and in
        continuous time the filter bounds the whole path of the held action. Otherwise
        ``model.untraced`` says why not, and the path is checked at its start and 8 instants. In
        discrete time the filter checks the end of each step only.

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
            relative_degree: In which derivative of a barrier the action first appears: one number,
                or one for each. It is 2 for a limit on position under a force. The filter then
                keeps room to brake within the action box.
        """
        # Here, the local names are just the arguments.
        return cast(LatentModel, registry.FAMILIES["functions"].build(**locals()))
