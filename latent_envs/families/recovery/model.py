"""The recovery model: an encoder, a predictor of the latent state, and a backup policy."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete

from latent_envs.arrays import Array, Floats, as_count, as_number, require_choice
from latent_envs.errors import InvalidInputError
from latent_envs.families.recovery import kernels
from latent_envs.families.recovery.film import Film
from latent_envs.families.recovery.network import ReluNetwork
from latent_envs.families.recovery.sight import Sight
from latent_envs.models import LatentModel
from latent_envs.models.certificate import LatentFunction
from latent_envs.serialise import freeze_array, stored
from latent_envs.spaces import ActionCoding, Layout, Leaf
from latent_envs.tasks.memory import Memory

_MOST_CHOICES = 2**16


def memory_for(
    coding: ActionCoding, size: int, history: int, delay: int, resting: Floats | None
) -> Memory | None:
    """Training and filtering both pad the first steps with ``resting``, or else with zero."""
    if history == 1 and not delay:
        return None
    resting = np.clip(0.0 if resting is None else resting, *coding.bounds)
    ends = {"low": coding.low, "high": coding.high}
    return Memory(size=size, resting_action=resting, delay=delay, history=history, **ends)


@stored
@dataclass(frozen=True, kw_only=True, eq=False)
class RecoveryBarrier(LatentFunction):
    """h(z) = z₁, the log-odds that the backup recovers.

    An action passes if a low estimate of h after it is at least ``margin``. For a step like those
    of the policies of training, whose outcomes are known far better, ``trust`` less will do.
    """

    margin: float
    trust: float = 0.0

    def __post_init__(self) -> None:
        as_number(self.margin, "margin")
        as_number(self.trust, "trust", at_least=0.0)

    def __call__(self, latents: Floats) -> Floats:
        return latents[:, 0]


@stored
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RecoveryModel(LatentModel):
    """Three small networks on the observation, less ``scaling[0]`` and over ``scaling[1]``.

    The predictor maps (z, action) to ``kernels.ESTIMATES`` numbers, then to the change of z.
    ``choices`` names a discrete action space, and ``leaves`` describes a ``Dict`` observation.
    A ``sight`` first makes a vector of each observation. With a ``history`` or a ``delay``, the
    networks read the full state of a ``Memory``. An ``unsafe_state`` is one that refutes the
    certificate.
    """

    family = "recovery"
    allowance = 0.0

    scaling: Floats
    encoder: ReluNetwork
    predictor: ReluNetwork
    backup: ReluNetwork
    choices: str | None = None
    choice_dtype: str | None = None
    leaves: tuple[Leaf, ...] = ()
    sight: Sight | None = None
    history: int | None = None
    delay: int | None = None
    resting_action: Floats | None = None
    film: Film | None = None
    unsafe_state: Floats | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (freeze_array(self, "scaling", (2, None))[1] > 0.0).all():
            raise InvalidInputError("RecoveryModel.scaling must hold positive spreads")
        if self.choices is not None:
            require_choice(self.choices, ("Discrete", "MultiDiscrete"), "choices")
            ends = np.array([self.action_low, self.action_high])
            is_small = np.ptp(ends, axis=0).sum() < _MOST_CHOICES and abs(ends).max() < 2**53
            is_single = self.choices != "Discrete" or self.action_size == 1
            if not (is_small and is_single and (ends == np.rint(ends)).all()):
                raise InvalidInputError(f"no {self.choices} space has the bounds {ends.tolist()}")
        # The kernels index without checks.
        states, latents, actions = self.state_size, self.latent_size, self.coding.feature_size
        wanted = [
            (states, latents),
            (latents + actions, kernels.ESTIMATES + latents),
            (states, actions),
        ]
        found = [(int(net.sizes[0]), int(net.sizes[-1])) for net in self._networks]
        for name, size in (("resting_action", self.action_size), ("unsafe_state", states)):
            if getattr(self, name) is not None:
                freeze_array(self, name, (size,))
        memory = self.memory
        if memory is not None and not (memory.size > 0 and memory.full_size == states):
            raise InvalidInputError(f"no such history or delay gives a state of length {states}")
        if found != wanted or self.layout.size not in (0, memory.size if memory else states):
            raise InvalidInputError(f"the networks have the sizes {found}, and need {wanted}")

    @property
    def _networks(self) -> tuple[ReluNetwork, ...]:
        return self.encoder, self.predictor, self.backup

    @property
    def state_size(self) -> int:
        return int(self.scaling.shape[1])

    @property
    def latent_size(self) -> int:
        return int(self.encoder.sizes[-1])

    @property
    def action_space(self) -> Any:
        if self.choices is None:
            return super().action_space
        starts = self.action_low.astype(np.int64)
        counts = self.action_high.astype(np.int64) - starts + 1
        dtype: Any = {} if self.choice_dtype is None else {"dtype": self.choice_dtype}
        if self.choices == "Discrete":
            return Discrete(counts[0], start=starts[0], **dtype)
        return MultiDiscrete(counts, start=starts, **dtype)

    @cached_property
    def layout(self) -> Layout:
        return self.sight or Layout(self.leaves)

    @cached_property
    def memory(self) -> Memory | None:
        history = 1 if self.history is None else as_count(self.history, "history")
        delay = as_count(self.delay or 0, "delay", at_least=0)
        size = (self.state_size - self.action_size * (delay + history - 1)) // history
        return memory_for(self.coding, size, history, delay, self.resting_action)

    def with_encoder(self, encoder: Any) -> Self:
        if self.sight is None:
            return super().with_encoder(encoder)
        model = replace(self, sight=self.sight.with_encoder(encoder))
        return model.with_certificates(*self.certificates.values())

    @cached_property
    def tables(self) -> Floats:
        """The weights as the kernels take them."""
        bounds = np.array([self.action_low, self.action_high], float)
        return kernels.pack(self.scaling, bounds, self.coding.discrete, self._networks)

    def encode_rows(self, states: Floats) -> Floats:
        return kernels.encode_rows(self.tables, states)

    def predict_rows(self, states: Floats, actions: Floats) -> Floats:
        return kernels.predict_rows(self.tables, states, actions)

    def affine_terms(self, states: Floats) -> tuple[Floats, Floats]:
        raise InvalidInputError("a recovery model is not affine in the action: use predict()")

    def backup_action(self, observation: Any) -> Array:
        """The backup policy's action, for one observation or a batch."""
        states, single = self.state_rows(observation, "the observation")
        actions = self.coding.actions(kernels.backup_rows(self.tables, states))
        return actions[0, ...] if single else actions

    def is_sure(self, observation: Any) -> bool:
        """Whether the barrier at one observation clears the margin that the filter asks for."""
        barrier, states = self.certificate.function, self.state_rows(observation, "the observation")
        if not isinstance(barrier, RecoveryBarrier):
            return False
        least = max(barrier.margin, self.certificate.invariant_level + barrier.trust)
        return bool(self.encode_rows(states[0])[0, 0] >= least)
