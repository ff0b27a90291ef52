"""What is claimed about the true system, and how well that claim is founded."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from latent_envs.arrays import ROUNDING, Bools, Floats, as_number, require_choice
from latent_envs.errors import InvalidInputError
from latent_envs.models.polytope import Polytope
from latent_envs.serialise import stored
from latent_envs.tasks.origin import Origin

KINDS = ("barrier", "lyapunov")
# From strongest to weakest. "none" marks a filter that promises nothing.
GRADES = ("proved", "conformal", "sampled", "assumed", "none")
VACUOUS = "the attractive level is above the invariant level"
# A learned model's filter sums in another order than ``contains``. With this allowance it still
# counts every contained state as inside, and the proofs leave room for it.
FILTER_ALLOWANCE = 1.1 * ROUNDING


class Owner(Protocol):
    """What a certificate needs of its model."""

    @property
    def origin(self) -> Origin | None: ...

    @property
    def state_size(self) -> int | None: ...

    def fingerprint_with(self, certificate: "Certificate") -> str | None: ...

    def encode_rows(self, states: Floats) -> Floats: ...

    def full_state(self, state: Any, pending: Any = None, window: Any = None) -> Any: ...

    def state_rows(
        self, state: Any, name: str = ..., *, finite: bool = ...
    ) -> tuple[Floats, bool]: ...


class LatentFunction(ABC):
    """A barrier h or a Lyapunov function V on the latent space."""

    # The most that a Lyapunov filter lets V be predicted to reach, from within the certified set.
    ceiling: float = math.inf

    @abstractmethod
    def __call__(self, latents: Floats) -> Floats:
        """Values ``(rows,)`` at latent states ``(rows, latent_size)``.

        Args:
            latents: Latent states ``(rows, k)``.
        """

    def parts(self, latents: Floats) -> Floats:
        """The smooth functions ``(rows, parts)`` whose least is the barrier.

        Args:
            latents: Latent states ``(rows, k)``.
        """
        return self(latents)[:, None]

    def tolerates(self, errors: Floats) -> Bools:
        """Whether model errors ``(rows, latent_size)`` keep to bounds finer than γ, if any.

        Args:
            errors: Model errors ``(rows, k)``.
        """
        return np.ones(len(errors), dtype=bool)

    def admits(self, states: Floats) -> Bools | bool:
        """Whether states meet what the set asks of them beyond its level.

        Args:
            states: States ``(rows, n)``.
        """
        return True

    @property
    def leeway(self) -> float:
        """How far below its level a barrier can be measured while the true state is kept safe."""
        return 0.0


@stored
@dataclass(frozen=True, kw_only=True)
class ConformalBound:
    """With probability ``confidence``, no step of a new episode has a model error above ``gamma``.

    That holds for this policy, start distribution and horizon only.

    Args:
        gamma: The bound on the model's error.
        confidence: The probability that it holds for a new episode.
        episodes: How many episodes calibrated it.
        horizon: The most steps in each.
        policy: The name of the policy that proposed the actions.
        starts: How the episodes started, in words.
        details: Further figures from the calibration.
    """

    gamma: float
    confidence: float
    episodes: int
    horizon: int
    policy: str
    starts: str
    details: Mapping[str, Any] = field(default_factory=dict)


@stored
@dataclass(frozen=True, kw_only=True, eq=False)
class Certificate:
    """A set of true states, and the grounds for saying that the system stays in it.

    The set is h(E(x)) ≥ ``invariant_level`` for a barrier h, and V(E(x)) ≤ ``invariant_level`` for
    a Lyapunov function V, within ``domain``. E is the model's encoder.

    Args:
        kind: ``"barrier"`` or ``"lyapunov"``.
        grade: Why you may believe it: ``"proved"``, ``"conformal"``, ``"sampled"``, ``"assumed"``
            or ``"none"``.
        function: h or V, on latent states.
        gamma: γ, a bound on the model's error in one step, or in one second in continuous time.
        lipschitz: L, a bound on the slope of ``function``.
        rate: α for a barrier, and ρ for a Lyapunov function.
        attractive_level: The level to which V falls. For a barrier, the level of h that is kept.
        invariant_level: The level at the edge of the set.
        domain: The true states on which the bounds hold; ``None`` for all of them.
        conditional: Whether the guarantee lasts only while the state stays in ``domain``. If not,
            staying there is part of the guarantee.
        disturbance_bound: The largest disturbance that is covered, where the system has a named
            one.
        assumptions: Everything else that the guarantee rests on, in words.
        conformal: A bound with a probability, if one was calibrated.
        details: Further figures from training and checks.
        behaviour: What the code of a user's system returned on fixed steps when the grade was
            earned, as an array of any shape.
        fingerprint: A hash of the model and of these fields, which
            ``LatentModel.with_certificates`` sets.
    """

    kind: str
    grade: str = "assumed"
    function: LatentFunction = field(repr=False)
    gamma: float
    lipschitz: float
    rate: float
    attractive_level: float
    invariant_level: float
    domain: Polytope | None = field(default=None, repr=False)
    conditional: bool = False
    disturbance_bound: float | None = None
    assumptions: tuple[str, ...] = ()
    conformal: ConformalBound | None = None
    details: Mapping[str, Any] = field(default_factory=dict, repr=False)
    # What the code of a user's system did when the grade was earned.
    behaviour: Floats | None = field(default=None, repr=False)
    # Set by LatentModel.with_certificates: a hash of the model and of the fields above.
    fingerprint: str | None = field(default=None, repr=False)
    _model: Owner | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        require_choice(self.kind, KINDS, "kind")
        require_choice(self.grade, GRADES, "grade")
        for name, kind in (("domain", Polytope | None), ("details", Mapping)):
            if not isinstance(value := getattr(self, name), kind):
                raise InvalidInputError(f"a certificate's {name} cannot be {value!r:.60}")
        for name in ("gamma", "lipschitz", "rate"):
            as_number(getattr(self, name), name, at_least=0.0)
        if self.disturbance_bound is not None:
            as_number(self.disturbance_bound, "disturbance_bound", at_least=0.0)
        if math.isnan(self.attractive_level) or math.isnan(self.invariant_level):
            raise InvalidInputError("a certificate's levels must not be NaN")

    @property
    def vacuous(self) -> bool:
        """Whether the model error is too large for any level of V to be invariant."""
        return self.kind == "lyapunov" and self.attractive_level > self.invariant_level

    def revised(self, **changes: Any) -> "Certificate":
        """A copy with changes, tied to no model, and graded ``"assumed"`` unless they say so.

        A change to what is claimed also drops the conformal bound.

        Args:
            **changes: New values of fields, by name.
        """
        lost: dict[str, Any] = {"grade": "assumed"}
        if not set(changes) <= {"grade", "details", "assumptions"}:
            lost |= {"conformal": None, "behaviour": None}
        return dataclasses.replace(self, **{**lost, **changes, "fingerprint": None})

    def annotated(self, **notes: Any) -> "Certificate":
        """A copy with other notes beside the same claim and grade, for the same model only.

        ``notes`` may be ``details`` or ``conformal``, and ``assumptions`` to add.

        Args:
            **notes: The new notes, by name.
        """
        for name in notes:
            require_choice(name, ("details", "conformal", "assumptions"), "a note")
        assumptions = tuple(dict.fromkeys([*self.assumptions, *notes.get("assumptions", ())]))
        notes["assumptions"] = assumptions
        noted, model = dataclasses.replace(self, **notes), self._model
        if model is not None and model.fingerprint_with(self) == self.fingerprint:
            object.__setattr__(noted, "fingerprint", model.fingerprint_with(noted))
            object.__setattr__(noted, "_model", model)
        return noted

    def _owner(self) -> Owner:
        if self._model is None:
            raise InvalidInputError("attach this certificate with model.with_certificates first")
        return self._model

    def value(self, state: Any, *, pending: Any = None, window: Any = None) -> Any:
        """h(E(x)) or V(E(x)), for one state or a batch.

        Args:
            state: One true state ``(n,)``, or a batch ``(rows, n)``.
            pending: For a model with a delay, the actions in flight, as its filter takes them.
            window: For a model with a history, the earlier observations and actions, likewise.
        """
        model = self._owner()
        states, single = model.state_rows(model.full_state(state, pending, window))
        values = self.function(model.encode_rows(states))
        return float(values[0]) if single else values

    def admits(self, states: Floats, values: Floats, allowance: float = ROUNDING) -> Bools:
        """``contains``, for rows of states whose ``value`` is known.

        Args:
            states: True states ``(rows, n)``.
            values: h or V at each state, ``(rows,)``.
            allowance: How far outside the set a state may lie and still count, for rounding.
        """
        if self.kind == "barrier":
            inside = (values >= self.invariant_level - allowance) & self.function.admits(states)
        else:
            inside = (values <= self.invariant_level + allowance) & (not self.vacuous)
        return inside if self.domain is None else inside & self.domain.contains(states)

    def may_follow(self, states: Floats) -> Bools:
        """Whether a covered step can end at each of these rows of states.

        That is ``contains``, unless a sensor error can hide that the true state is still kept safe.

        Args:
            states: Measured states ``(rows, n)``, with any actions in flight.
        """
        if not (leeway := self.function.leeway):
            return np.asarray(self.contains(states))
        values = self.function(self._owner().encode_rows(states))
        return values >= self.invariant_level - leeway - ROUNDING

    def contains(self, state: Any, *, pending: Any = None, window: Any = None) -> Any:
        """Whether one state, or each of a batch, is in the certified set and domain.

        Args:
            state: One true state ``(n,)``, or a batch ``(rows, n)``.
            pending: For a model with a delay, the actions in flight, as its filter takes them.
            window: For a model with a history, the earlier observations and actions, likewise.
        """
        model = self._owner()
        states, single = model.state_rows(model.full_state(state, pending, window), finite=False)
        inside = np.asarray(np.isfinite(states).all(axis=1))
        if inside.any():
            finite = states[inside]
            with np.errstate(over="ignore", invalid="ignore"):
                inside[inside] = self.admits(finite, self.function(model.encode_rows(finite)))
        return bool(inside[0]) if single else inside

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON data, with infinity as ``None``."""
        names = [item.name for item in dataclasses.fields(self) if item.init]
        hidden = ("function", "behaviour")
        data = {name: as_json_data(getattr(self, name)) for name in names if name not in hidden}
        return {**data, "vacuous": self.vacuous}


def as_json_data(value: Any) -> Any:
    """Lists, dictionaries and finite numbers; any other number becomes ``None``."""
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        return {key: as_json_data(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [as_json_data(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
