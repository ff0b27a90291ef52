"""LQR on the full state, and on the latent state."""

from typing import Any

import numpy as np

from latent_envs.agents.base import Agent, attribute_of, require_plain, system_of, wrappers_of
from latent_envs.agents.toolkit import regulator
from latent_envs.arrays import Floats
from latent_envs.errors import InvalidInputError, ModelMismatchError
from latent_envs.models import LearnedModel, ModelLike, load_model
from latent_envs.systems import RegulatedSystem
from latent_envs.tasks.layers import role_of

# How far ahead of the state, in its own units, the set point may lie.
_LEAD = 0.75


class LQRAgent(Agent):
    """The full-state baseline: LQR with Q = I and R = I on the true linearisation.

    It steers to the environment's goal. A far goal is approached through a nearer set point,
    because the linear law would saturate and drop the pole.

    Args:
        env: The single, vector or Stable-Baselines3 environment that the agent will act in.
    """

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        system = system_of(env, RegulatedSystem, self)  # type: ignore[type-abstract]
        self.gain = regulator(system)[0]
        goal = attribute_of(env, "goal_state")
        rest, self._rest_action = system.operating_point
        self._goal = rest if goal is None else goal
        self._lead = np.where(self._goal == rest, np.inf, _LEAD)

    def act(self, observations: Floats) -> Floats:
        errors = np.minimum(np.maximum(observations - self._goal, -self._lead), self._lead)
        return np.asarray(self._rest_action - errors @ self.gain.T)


class LatentLQRAgent(Agent):
    """u = u₀ − K·E(x): the controller that a learned model was certified with.

    It steers to the model's operating point. Over ``LatentObservation`` it reads z directly.

    Args:
        env: The single, vector or Stable-Baselines3 environment that the agent will act in.
        model: A learned model: a shipped name, a path or the object. By default, the environment's
            own.
    """

    def __init__(self, env: Any, model: ModelLike | None = None) -> None:
        super().__init__(env)
        require_plain(env, self, allowed=("LatentObservation",))
        ours = [layer for layer in wrappers_of(env) if role_of(layer)]
        observer = next((layer for layer in ours if layer.role == "observer"), None)
        if model is None:
            model = (observer or ours[0]).model if ours else attribute_of(env, "default_model")
        loaded = None if model is None else load_model(model)
        if not isinstance(loaded, LearnedModel):
            raise InvalidInputError("LatentLQRAgent needs a learned model, such as train gives")
        self.model, self._sees_latents = loaded, observer is not None
        if observer is not None:
            probe = np.ones(loaded.state_size)
            if not np.array_equal(observer.model.encode(probe), loaded.encode(probe)):
                raise ModelMismatchError("LatentObservation and the agent use different encoders")
        elif loaded.state_size != self._observation_size:
            raise ModelMismatchError(
                f"the model takes states of length {loaded.state_size}, "
                f"but observations have length {self._observation_size}"
            )
        if loaded.action_low.shape != self.action_space.shape:
            raise ModelMismatchError(f"the model's actions do not fit {self.action_space}")

    def act(self, observations: Floats) -> Floats:
        if self._sees_latents:
            return self.model.control_rows(observations[:, : self.model.latent_size])
        return self.model.control_rows(self.model.encode_rows(observations))
