"""What is claimed about the true system, and how well that claim is founded."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from latent_envs.arrays import ROUNDING, Bools, Floats, as_number, as_rows, require_choice
from latent_envs.errors import InvalidInputError
from latent_envs.models.polytope import Polytope
from latent_envs.stored import stored

if TYPE_CHECKING:
    from latent_envs.models.model import LatentModel

KINDS = ("barrier", "lyapunov")
# From strongest to weakest. "none" marks a filter that promises nothing.
GRADES = ("proved", "conformal", "sampled", "assumed", "none")
# A learned model's filter sums in another order than ``contains``. With this allowance it still
# counts every contained state as inside, and the proofs leave room for it.
FILTER_ALLOWANCE = 1.1 * ROUNDING


class LatentFunction(ABC):
    """A barrier h or a Lyapunov function V on the latent space."""

    # The most that a Lyapunov filter lets V be predicted to reach, from within the certified set.
    ceiling: float = math.inf

    @abstractmethod
    def __call__(self, latents: Floats) -> Floats:
        """Values ``(rows,)`` at latent states ``(rows, latent_size)``."""

    def parts(self, latents: Floats) -> Floats:
        """The smooth functions ``(rows, parts)`` whose least is the barrier."""
        return self(latents)[:, None]

    def tolerates(self, errors: Floats) -> Bools:
        """Whether model errors ``(rows, latent_size)`` keep to bounds finer than γ, if any."""
        return np.ones(len(errors), dtype=bool)


@stored
@dataclass(frozen=True, kw_only=True)
class ConformalBound:
    """With probability ``confidence``, no step of a new episode has a model error above ``gamma``.

    That holds for this policy, start distribution and horizon only.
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

    The set is h(E(x)) ≥ ``invariant_level`` for a barrier and V(E(x)) ≤ ``invariant_level`` for
    a Lyapunov function, within ``domain``. ``rate`` is α for a barrier and ρ for a Lyapunov
    function. If ``conditional``, the guarantee holds only while the state stays in ``domain``;
    otherwise staying there is part of the guarantee. ``disturbance_bound`` is the largest
    disturbance that is covered, where the system has a named one.
    """

    kind: str
    grade: str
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
    # Set by LatentModel.with_certificates: a hash of the model and of the fields above.
    fingerprint: str | None = field(default=None, repr=False)
    _model: "LatentModel | None" = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        require_choice(self.kind, KINDS, "kind")
        require_choice(self.grade, GRADES, "grade")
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
        """
        lost: dict[str, Any] = {"grade": "assumed"}
        if not set(changes) <= {"grade", "details", "assumptions"}:
            lost["conformal"] = None
        return dataclasses.replace(self, **{**lost, **changes, "fingerprint": None})

    def _owner(self) -> "LatentModel":
        if self._model is None:
            raise InvalidInputError("attach this certificate with model.with_certificates first")
        return self._model

    def value(self, state: Any) -> Any:
        """h(E(x)) or V(E(x)), for one state or a batch."""
        model = self._owner()
        states, single = as_rows(state, model.state_size, "the state")
        values = self.function(model.encode_rows(states))
        return float(values[0]) if single else values

    def admits(self, states: Floats, values: Floats, allowance: float = ROUNDING) -> Bools:
        """``contains``, for rows of states whose ``value`` is known."""
        if self.kind == "barrier":
            inside = values >= self.invariant_level - allowance
        else:
            inside = (values <= self.invariant_level + allowance) & (not self.vacuous)
        return inside if self.domain is None else inside & self.domain.contains(states)

    def contains(self, state: Any) -> Any:
        """Whether one state, or each of a batch, is in the certified set and domain."""
        model = self._owner()
        states, single = as_rows(state, model.state_size, "the state", finite=False)
        inside = np.asarray(np.isfinite(states).all(axis=1))
        if inside.any():
            finite = states[inside]
            with np.errstate(over="ignore", invalid="ignore"):
                inside[inside] = self.admits(finite, self.function(model.encode_rows(finite)))
        return bool(inside[0]) if single else inside

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON data, with infinity as ``None``."""
        names = [item.name for item in dataclasses.fields(self) if item.init]
        data = {name: as_json_data(getattr(self, name)) for name in names if name != "function"}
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
