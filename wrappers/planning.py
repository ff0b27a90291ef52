"""What the single and the vector ``RolloutFilter`` share: their options, shields and reports."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.utils import RecordConstructorArgs

from latent_envs.arrays import require_choice
from latent_envs.errors import CertificateExitWarning, InvalidInputError, WrapperOrderError
from latent_envs.fixed import fixed
from latent_envs.models import LatentModel, ModelLike, grading
from latent_envs.models.plan_certificate import ROLLOUT, PlanCertificate
from latent_envs.rollout.building import build_shield
from latent_envs.rollout.shield import Decision
from latent_envs.rollout.simulator import Outcome, Simulator
from latent_envs.systems.sensing import Sensing
from latent_envs.tasks.layers import layers, role_of
from latent_envs.tasks.safety import Safety
from latent_envs.tasks.stack import stacks_of
from latent_envs.tasks.task import Task
from latent_envs.wrappers.binding import bind
from latent_envs.wrappers.roles import Penalising


def _check_sensing(sensing: Sensing, horizon: int) -> None:
    if horizon <= sensing.delay:
        raise InvalidInputError(
            f"with delay={sensing.delay}, no action takes effect within the horizon of {horizon} "
            "steps: pass a horizon= that is longer by the time that it takes to recover"
        )
    if sensing.error:
        warnings.warn(
            "RolloutFilter copies the true state, so sensor_error does not hinder it as it would "
            "on a robot. LatentCBFFilter reads only what was measured.",
            stacklevel=3,
        )


class Planning(Penalising, RecordConstructorArgs):
    """Puts a shield in front of each environment."""

    role = fixed("filter")
    kind = fixed(ROLLOUT)
    model: LatentModel | None = fixed()
    certificate: PlanCertificate = fixed()
    safe: Safety = fixed()
    backup: Any = fixed()
    horizon: int = fixed()
    draws: int = fixed()
    on_infeasible: str = fixed()
    save_state: Any = fixed()
    restore_state: Any = fixed()
    state_from: Any = fixed()
    allow_mismatch: bool = fixed()
    # From each form: wrap the environment, and give the single ones that are to be copied.
    _wrap: Callable[[Any], None]
    _singles: Callable[[], list[Any]]

    def __init__(
        self,
        env: Any,
        model: ModelLike | None = None,
        *,
        safe: Any = None,
        backup: Any = None,
        horizon: int | None = None,
        on_infeasible: str = "backup",
        penalty: float = 0.0,
        draws: int = 8,
        save_state: Callable[[Any], Any] | None = None,
        restore_state: Callable[[Any, Any], Any] | None = None,
        allow_mismatch: bool = False,
    ) -> None:
        """Wrap ``env``.

        Args:
            env: The environment. It is copied together with the wrappers that it has.
            model: A model made for it, which brings a safe set and a backup.
            safe: What ``train`` takes as safe. By default the model's, or else ``"cost"``.
            backup: A policy or a list of them, with which plans end. By default the model's;
                with no model, the filter searches for plans itself.
            horizon: For how many steps a plan must stay safe. By default about a second.
            on_infeasible: If no plan is safe, ``"backup"`` takes the best; ``"raise"`` stops.
            penalty: Taken from the reward of each step on which the filter intervenes.
            draws: How many trials a plan gets if it meets random numbers.
            save_state: ``save_state(env.unwrapped)`` gives a state, in place of a copy.
            restore_state: ``restore_state(env.unwrapped, state)`` goes back to that state.
            allow_mismatch: Take a model that was made for another environment. The grade stays,
                since it rests on the copy alone.
        """
        settings: dict[str, Any] = {
            "safe": safe,
            "backup": backup,
            "horizon": horizon,
            "draws": draws,
        }
        RecordConstructorArgs.__init__(
            self,
            _disable_deepcopy=True,
            model=model,
            on_infeasible=on_infeasible,
            save_state=save_state,
            restore_state=restore_state,
            allow_mismatch=allow_mismatch,
            **settings,
        )
        require_choice(on_infeasible, ("backup", "raise"), "on_infeasible")
        self._wrap(env)
        singles = self._singles()
        for layer in (layer for item in (env, *singles) for layer in layers(item)):
            if (
                role_of(layer) in ("filter", "monitor")
                or type(layer).__name__ == "SafetyGymnasiumStep"
            ):
                raise WrapperOrderError(f"{type(layer).__name__} cannot go under RolloutFilter")
        self.model = (
            None if model is None else bind(env, model, None, "filter", allow_mismatch).model
        )
        if self.model is not None and self.model.memory is not None:
            raise InvalidInputError(
                "a model for a delay or with a history cannot be the backup of plans: use it in "
                "LatentCBFFilter, or leave it out here"
            )
        self.state_from = None if self.model is None else self.model.state_from
        self._shields = [
            build_shield(Simulator(single, save_state, restore_state), self.model, **settings)
            for single in singles
        ]
        weakest = min((shield.standard for shield in self._shields), key=lambda item: item.horizon)
        self.safe, self.horizon, self.draws = weakest.safety, weakest.horizon, weakest.draws
        for single in singles:
            _check_sensing(Task.of(stacks_of(single)[0], "info").sensing, self.horizon)
        self.certificate = grading.simulated(
            self.safe, self.horizon, self.draws, by_user=save_state is not None
        )
        self.backup, self.save_state, self.restore_state = backup, save_state, restore_state
        self.on_infeasible, self.allow_mismatch = on_infeasible, allow_mismatch
        self.penalty = penalty
        self._interventions = np.zeros(len(singles), np.int64)
        self._looks_for_exit = True

    @property
    def simulator_steps(self) -> int:
        """How many steps the copies have taken so far."""
        return sum(shield.simulator.steps for shield in self._shields)

    def _start(self, row: int, observation: Any, info: Any, seed: int | None) -> dict[str, Any]:
        """Begin an episode, and return what its first ``info`` gains."""
        shield, self._interventions[row] = self._shields[row], 0
        status = "passed" if shield.start(observation, info, seed) else "uncertified"
        return self._report(row, np.zeros_like(shield.standard.actions.neutral), False, status)

    def _decide(self, row: int, action: Any) -> Decision:
        return self._shields[row].decide(action, raises=self.on_infeasible == "raise")

    def _confirm(
        self, row: int, decision: Decision, outcome: Outcome, *, compare: bool = True
    ) -> dict[str, Any]:
        """Take note of a real step, and return what its ``info`` gains."""
        status = self._shields[row].confirm(decision, outcome, compare=compare)
        if status == "uncertified" and self._looks_for_exit:
            self._looks_for_exit = False
            warnings.warn(
                f"the guarantee broke: a step was unsafe, though its plan was safe in {self.draws} "
                "random trials. Raise draws=, or leave a margin in the safe set.",
                CertificateExitWarning,
                stacklevel=3,
            )
        self._interventions[row] += decision.intervened
        return self._report(row, decision.action, decision.intervened, status)

    def _report(self, row: int, action: Any, intervened: bool, status: str) -> dict[str, Any]:
        return {
            "applied_action": action,
            "intervened": intervened,
            "filter_status": status,
            "episode_interventions": int(self._interventions[row]),
        }
