"""The run-time check of a certificate, with no environment attached."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from latent_envs.arrays import ROUNDING, Array, Bools, Floats, in_brief
from latent_envs.control.examples import example_rows
from latent_envs.errors import LatentEnvsError, WrapperOrderError
from latent_envs.models import Certificate, LatentModel
from latent_envs.models.family import family_of
from latent_envs.systems.dynamics import Dynamics


class StepCheck:
    """Checks true steps against one certificate.

    A step is certified if it starts and ends in the certified set and domain, its model error is
    within the certificate's bounds, and any disturbance that it implies is a tolerated one.
    """

    def __init__(
        self, model: LatentModel, certificate: Certificate, *, sealed: bool = False
    ) -> None:
        """``sealed`` says that the steps are the system's own, under a covered disturbance."""
        self.model, self.certificate = model, certificate
        self._kernel = family_of(model).step_kernel(model, certificate)
        bound = certificate.disturbance_bound
        # A sensor error hides which disturbance acted.
        hidden = bound is None or sealed or model.task.sensing.error
        self._system = None if hidden else Dynamics[None](model.system).equations
        self._memory = model.memory
        self._bound, self._promises = bound or 0.0, certificate.grade != "none"

    def compile(self, *, batch: bool) -> None:
        """Compile now what ``check``, or ``check_batch``, would otherwise wait for."""
        states, actions = example_rows(self.model, compiled=self._kernel is not None)
        if not len(states):
            return
        with np.errstate(all="ignore"), contextlib.suppress(LatentEnvsError):
            self.check_start(states if batch else states[0])
            if batch:
                self.check_batch(states, actions, states)
                return
            self.check(states[0], actions[0], states[0])
            if self._system is not None:
                self._system.explains(*self._true(states[0], actions[0], states[0]), self._bound)

    def _true(
        self, state: Floats, action: Floats, following: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The step as the system took it."""
        if (memory := self._memory) is None:
            return state, action, following
        return memory.measured(state), memory.acting(state, action), memory.measured(following)

    def check_start(self, state: Floats) -> tuple[bool, float]:
        """Whether an episode's first state is certified, and h̄ or V̄ there."""
        certificate, system = self.certificate, self.model.system
        certified = self._promises and certificate.contains(state)
        if system is not None:
            # A set that only bounds V can hold unsafe states.
            safe = system.margin(state[..., : system.state_size]) >= -ROUNDING
            certified &= safe if safe.ndim else bool(safe)
        return certified, certificate.value(state)

    def check(self, state: Floats, action: Array, following: Floats) -> tuple[bool, float, float]:
        """Whether one step is certified, h̄ or V̄ after it, and its model error."""
        if self._kernel is None:
            flags, values, errors = self.check_batch(state[None], action[None], following[None])
            return bool(flags[0]), float(values[0]), float(errors[0])
        (data, kernel, _), action = self._kernel, action.astype(np.float64)
        certified, value, error = kernel(data, state, action, following)
        if certified and self._system is not None:
            certified = self._system.explains(*self._true(state, action, following), self._bound)
        return certified and self._promises, value, error

    def check_batch(
        self, states: Floats, actions: Array, following: Floats
    ) -> tuple[Bools, Floats, Floats]:
        """``check`` for each row."""
        model, certificate = self.model, self.certificate
        actions = actions.astype(np.float64, order="C").reshape(len(states), model.action_size)
        if self._kernel is None:
            applied = np.minimum(np.maximum(actions, model.action_low), model.action_high)
            errors = model.error_rows(states, applied, following)
            sizes = np.sqrt(np.square(errors).sum(axis=1))
            ends, count = np.concatenate([states, following]), len(states)
            levels = certificate.function(model.encode_rows(ends))
            inside = certificate.admits(ends, levels)
            certified, values = inside[:count] & inside[count:], levels[count:]
            certified &= sizes <= certificate.gamma + ROUNDING
            certified &= certificate.function.tolerates(errors)
        else:
            data, _, kernel = self._kernel
            certified, values, sizes = kernel(data, states, actions, following)
        if self._system is not None:
            steps = self._true(states, actions, following)
            certified &= self._system.explains_batch(*steps, self._bound)
        return certified & self._promises, values, sizes

    def explain(self, state: Floats, error: float) -> str:
        """Why a step that ended at ``state`` with this model error was not certified."""
        certificate = self.certificate
        if certificate.grade == "none":
            return 'hold="ignore" gives no guarantee'
        if certificate.vacuous:
            return "the certificate is vacuous"
        if not error <= certificate.gamma + ROUNDING:
            return f"the model error {error:.6g} is above γ = {certificate.gamma:.6g}"
        if not certificate.contains(state):
            return f"the state {in_brief(state)} is outside the certified set or domain"
        return "the step was unsafe, or its start, action, disturbance or error was not covered"


class PlanCheck:
    """Stands for ``StepCheck`` over a rollout filter, whose statuses are the whole check.

    The value is the horizon. The error is 0, as that filter raises an error if there is any.
    ``shields`` count their steps, since a status is about the last one alone.
    """

    def __init__(self, horizon: int, shields: Sequence[Any]) -> None:
        self._value, self._shields = float(horizon), shields
        self._counts = [shield.real_steps for shield in shields]

    def _steps_taken(self) -> int:
        before, self._counts = self._counts, [shield.real_steps for shield in self._shields]
        return int(max(now - then for now, then in zip(self._counts, before, strict=True)))

    def _require_one_step(self) -> None:
        if self._steps_taken() > 1:
            raise WrapperOrderError(
                "RolloutFilter took several steps for the one that the monitor saw: put the "
                "wrapper that repeats actions outside the monitor, or under the filter"
            )

    def check_start(self, state: Floats) -> tuple[bool, float]:
        self._steps_taken()
        return True, self._value

    def check(self, state: Floats, action: Array, following: Floats) -> tuple[bool, float, float]:
        self._require_one_step()
        return True, self._value, 0.0

    def check_batch(
        self, states: Floats, actions: Array, following: Floats
    ) -> tuple[Bools, Floats, Floats]:
        self._require_one_step()
        count = len(states)
        return np.ones(count, bool), np.full(count, self._value), np.zeros(count)

    def explain(self, state: Floats, error: float) -> str:
        return f"the filter has no plan that stayed safe for {self._value:g} steps"
