"""The run-time check of a certificate, with no environment attached."""

import numpy as np

from latent_envs.arrays import ROUNDING, Array, Bools, Floats
from latent_envs.control import linear_kernels, two_car_watch
from latent_envs.models import Certificate, LatentModel, LinearModel
from latent_envs.systems import RegulatedSystem


class Watch:
    """Checks true steps against one certificate.

    A step is certified if it starts and ends in the certified set and domain, its model error is
    within the certificate's bounds, and any disturbance that it implies is a tolerated one.
    """

    def __init__(self, model: LatentModel, certificate: Certificate) -> None:
        self.model, self.certificate = model, certificate
        self._is_linear = isinstance(model, LinearModel)
        if isinstance(model, LinearModel):
            self._tables = linear_kernels.pack_tables(model, certificate)
        else:
            self._tables = two_car_watch.pack_constants(model, certificate)
        system, bound = model.system, certificate.disturbance_bound
        self._system = system if isinstance(system, RegulatedSystem) and bound is not None else None
        self._bound = bound or 0.0

    def check_start(self, state: Floats) -> tuple[bool, float]:
        """Whether an episode's first state is certified, and h̄ or V̄ there."""
        certificate, system = self.certificate, self.model.system
        certified = certificate.grade != "none" and certificate.contains(state)
        if system is not None:
            # A set that only bounds V can hold unsafe states.
            safe = system.margin(state) >= -ROUNDING
            certified &= safe if safe.ndim else bool(safe)
        return certified, certificate.value(state)

    def check(self, state: Floats, action: Array, following: Floats) -> tuple[bool, float, float]:
        """Whether one step is certified, h̄ or V̄ after it, and its model error."""
        if self._tables is None:
            flags, values, errors = self.check_batch(state[None], action[None], following[None])
            return bool(flags[0]), float(values[0]), float(errors[0])
        kernel = linear_kernels.watch_one if self._is_linear else two_car_watch.watch_one
        certified, value, error = kernel(self._tables, state, action, following)
        if certified and self._system is not None:
            certified = self._system.explains(state, action, following, self._bound)
        return certified, value, error

    def check_batch(
        self, states: Floats, actions: Array, following: Floats
    ) -> tuple[Bools, Floats, Floats]:
        """``check`` for each row."""
        model, certificate = self.model, self.certificate
        if self._tables is None:
            applied = np.minimum(np.maximum(actions, model.action_low), model.action_high)
            errors = model.error_rows(states, applied.astype(np.float64), following)
            sizes = np.sqrt(np.square(errors).sum(axis=1))
            ends, count = np.concatenate([states, following]), len(states)
            levels = certificate.function(model.encode_rows(ends))
            inside = certificate.admits(ends, levels)
            certified, values = inside[:count] & inside[count:], levels[count:]
            certified &= sizes <= certificate.gamma + ROUNDING
            certified &= certificate.function.tolerates(errors)
        else:
            kernel = linear_kernels.watch_batch if self._is_linear else two_car_watch.watch_batch
            certified, values, sizes = kernel(self._tables, states, actions, following)
        if self._system is not None:
            certified &= self._system.explains_batch(states, actions, following, self._bound)
        return certified, values, sizes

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
            return f"the state {state} is outside the certified set or domain"
        return "the step was unsafe, or its start, action, disturbance or error was not covered"
