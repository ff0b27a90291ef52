"""A model made of a user's own functions."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from itertools import islice
from typing import Any

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.errors import InvalidInputError, TracingError
from latent_envs.families.functions.snapshot import Snapshot, UserScalars
from latent_envs.families.functions.traced import TracedModel, TracedScalars, held_path
from latent_envs.families.functions.user_function import UserFunction
from latent_envs.files import PathLike
from latent_envs.models import grading
from latent_envs.models.certificate import Certificate
from latent_envs.models.model import LatentModel
from latent_envs.serialise import fingerprint
from latent_envs.systems.base import System
from latent_envs.tracing.watch import Retracer

# Sizes of state that are tried where no example gives one.
_SIZES = range(1, 33)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FunctionModel(LatentModel):
    """Build it with ``LatentModel.from_functions``."""

    family, hand_written = "functions", True

    encoder: UserFunction
    drift: UserFunction
    input_matrix: UserFunction
    context: UserFunction | None
    hold_time: float | None
    known_state_size: int | None
    # Why the functions run as Python, or ``None`` if they are traced and compiled.
    untraced: str | None = None
    tracer: Retracer[Snapshot] | None = None
    scalars: Mapping[str, UserScalars] = field(default_factory=dict)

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

        def rate(point: Floats) -> Floats:
            drift, inputs = self._terms(point, context)
            return drift + inputs @ action

        return held_path(rate, latent, self.hold_time or 0.0)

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

    def fingerprint_with(self, certificate: Certificate) -> str | None:
        """Functions have no weights to hash, so an earned grade is tied to these very objects."""
        if not grading.is_earned(certificate):
            return None
        names = [item.name for item in fields(self) if item.init and item.name != "scalars"]
        parts = [*map(vars(self).get, names), *getattr(certificate.function, "functions", ())]
        own = [getattr(part, "token", part) for part in parts]
        return fingerprint(own, replace(certificate, fingerprint=None).to_dict())

    def traced_for(
        self, certificate: Certificate, size: int
    ) -> tuple[TracedModel, TracedScalars] | None:
        """The model and this certificate's function as graphs, if they can be traced now."""
        if self.tracer is None or certificate.function is not self.scalars.get(certificate.kind):
            return None
        try:
            return self.tracer(size)[certificate.kind]
        except TracingError as error:
            # A state of the wrong size is named by the functions themselves.
            self.try_on(np.ones((1, size)))
            warnings.warn(
                f"the filter no longer bounds the path between samples, as {error}", stacklevel=2
            )
            return None

    def traces_at(self, size: int) -> bool:
        try:
            return self.tracer is not None and bool(self.tracer(size))
        except TracingError:
            return False

    def frozen(self, size: int | None = None) -> TracedModel:
        """The same model as data, with the values that its functions read now."""
        if self.tracer is None:
            raise InvalidInputError(
                f"this model cannot be saved or proved, because {self.untraced}. A model file "
                "holds no code: keep the call to from_functions instead"
            )
        size = size or self.known_state_size
        sizes = [size] if size else list(islice(filter(self.traces_at, _SIZES), 2))
        if len(sizes) != 1:
            raise InvalidInputError(
                "this model cannot be saved or proved, because its functions take states of "
                "several sizes: give from_functions an example_state"
            )
        snapshot = self.tracer(sizes[0])
        certificates = []
        for kind, item in self.certificates.items():
            if item.function is not self.scalars.get(kind):
                raise InvalidInputError(
                    f"this model cannot be saved with another's {kind} function"
                )
            certificates.append(replace(item, function=snapshot[kind][1], fingerprint=None))
        shared = {name: getattr(self, name) for name in ("action_low", "action_high", "state_from")}
        shared |= {name: getattr(self, name) for name in ("system", "origin", "recipe")}
        return replace(next(iter(snapshot.values()))[0], **shared).with_certificates(*certificates)

    def bound_to(self, system: System) -> TracedModel:
        return self.frozen(self.known_state_size or system.state_size).bound_to(system)

    def save(self, path: PathLike) -> None:
        self.with_certificates(*self.certificates.values()).frozen().save(path)


def first_trace(tracer: Retracer[Snapshot], size: int | None) -> str | None:
    """Why the functions cannot be traced, for states of this size or else of any."""
    errors = []
    for trial in [size] if size else _SIZES:
        try:
            tracer(trial)
        except TracingError as error:
            errors.append(str(error))
            if not any(sign in errors[-1] for sign in (": it ", "the limit is")):
                continue  # It may be the size that is wrong.
            break
        return None
    return errors[-1]
