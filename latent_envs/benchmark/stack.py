"""The true environment of a scenario, with its filter and monitor."""

from typing import Any

import gymnasium

from latent_envs.benchmark.pushes import worst_push
from latent_envs.benchmark.scenario import Scenario
from latent_envs.certification import plant
from latent_envs.envs import LatentEnv
from latent_envs.errors import ModelMismatchError, NoGuaranteeError, WrapperOrderError
from latent_envs.models import LatentModel, load_model
from latent_envs.wrappers import CertifiedSetMonitor, LatentCBFFilter, LatentLyapunovFilter

Env = gymnasium.Env[Any, Any]

DISTURBANCE = "disturbance"
FILTERS = ("none", "paper", "cbf", "lyapunov")


def make_env(scenario: Scenario, **changes: Any) -> Env:
    """The scenario's environment, with ``changes`` to its keyword arguments."""
    arguments = {"disable_env_checker": True, **scenario.env_kwargs, **changes}
    if scenario.max_steps is not None:
        arguments["max_episode_steps"] = scenario.max_steps
    return plant.make_env(scenario.env, arguments)


def model_of(scenario: Scenario, env: Env) -> LatentModel | None:
    """The model that was asked for, or else the environment's own, if it has one."""
    name = scenario.model or getattr(env.unwrapped, "default_model", None)
    return None if name is None else load_model(name)


def why_not(name: str, model: LatentModel | None) -> str | None:
    """Why this model cannot drive this filter, or ``None`` if it can."""
    if name == "none":
        return None
    if model is None:
        return "the environment has no model of its own: pass --model"
    kind = "lyapunov" if name == "lyapunov" else "barrier"
    if kind not in model.certificates:
        return f"the model has no {kind} certificate"
    if name == "paper" and model.time != "continuous":
        return "the paper's QP needs a continuous-time model"
    return None


class StandIn(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Looks like the nominal environment, and moves like another.

    Filters, monitors and agents read their constants from the environment. Behind this they read
    the nominal ones, as they would on hardware that differs from its data sheet. Nor does a
    monitor take the environment's word for a violation, so a sweep shows what it notices itself.
    """

    stands_in = True

    def __init__(self, nominal: Env, actual: Env) -> None:
        super().__init__(nominal)
        self._actual = actual

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        return self._actual.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        return self._actual.step(action)

    def close(self) -> None:
        self._actual.close()
        super().close()


def swept_env(scenario: Scenario, nominal: Env) -> Env:
    """The environment as it really is at one point of a sweep."""
    value: Any = scenario.sweep_value
    if scenario.sweep == DISTURBANCE and isinstance(nominal.unwrapped, LatentEnv):
        value = worst_push(nominal.unwrapped.system, value)
    return make_env(scenario, **{str(scenario.sweep): value})


def build_stack(scenario: Scenario) -> tuple[Env, LatentModel | None]:
    """The environment inside its filter and monitor, and the model that they were given."""
    env = make_env(scenario)
    model = model_of(scenario, env)
    if scenario.sweep is not None:
        env = StandIn(env, swept_env(scenario, env))
    if model is None:
        return env, None
    lenient = scenario.allow_mismatch
    if scenario.filter == "lyapunov":
        env = LatentLyapunovFilter(env, model, allow_mismatch=lenient)
    elif scenario.filter != "none":
        hold = "ignore" if scenario.filter == "paper" else "exact"
        env = LatentCBFFilter(env, model, hold=hold, allow_mismatch=lenient)
    else:
        try:
            return CertifiedSetMonitor(env, model, allow_mismatch=lenient), model
        except (ModelMismatchError, NoGuaranteeError, WrapperOrderError):
            if scenario.model is not None:
                raise
            # Nobody asked for this model, and violations can be counted without it.
            return env, None
    return CertifiedSetMonitor(env), model
