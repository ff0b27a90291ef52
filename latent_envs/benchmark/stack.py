"""The true environment of a scenario, with its filter and monitor."""

from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import flatten

from latent_envs.agents.interface import protect
from latent_envs.agents.toolkit import toolkit_of
from latent_envs.benchmark.scenario import Scenario
from latent_envs.envs import LatentEnv
from latent_envs.errors import ModelMismatchError, NoGuaranteeError, WrapperOrderError
from latent_envs.models import LatentModel, load_model
from latent_envs.models.plan_certificate import ROLLOUT
from latent_envs.tasks.origin import storable
from latent_envs.tasks.safety import Safety
from latent_envs.tasks.task import Env, make_env
from latent_envs.user_code import import_callable
from latent_envs.wrappers import CertifiedSetMonitor

DISTURBANCE = "disturbance"


def env_of(scenario: Scenario, **changes: Any) -> Env:
    """The scenario's environment, with ``changes`` to its keyword arguments."""
    arguments = {"disable_env_checker": True, **scenario.env_kwargs, **changes}
    if scenario.model is not None and "system" in arguments:
        # JSON holds only the name of a model's own equations.
        own = load_model(scenario.model).system
        if own is not None and arguments["system"] == storable(own):
            arguments["system"] = own
    if scenario.max_steps is not None:
        arguments["max_episode_steps"] = scenario.max_steps
    return make_env(scenario.env, arguments)


def model_of(scenario: Scenario, env: Env) -> LatentModel | None:
    """The model that was asked for, or else the environment's own, if it has one."""
    name = scenario.model or getattr(env.unwrapped, "default_model", None)
    return None if name is None else load_model(name)


def safety_of(scenario: Scenario, env: Env) -> Safety:
    """The scenario's safe set. In the benchmark, a predicate takes nested observations flat."""
    safety, space = Safety.parse(scenario.safe).over(env.observation_space), env.observation_space
    if safety.nesting is None or not isinstance(safety.predicate, str):
        return safety
    test = import_callable(safety.predicate)
    return replace(safety, predicate=lambda seen: test(np.array(flatten(space, seen), float)))


def why_not(name: str, model: LatentModel | None) -> str | None:
    """Why this model cannot drive this filter, or ``None`` if it can."""
    if name in ("none", ROLLOUT):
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
        value = toolkit_of(nominal.unwrapped.system).worst_push(value)
    elif scenario.sweep == "delay" and isinstance(nominal.unwrapped, LatentEnv) and not value % 1:
        value = int(value)
    return env_of(scenario, **{str(scenario.sweep): value})


def build_stack(scenario: Scenario) -> tuple[Env, LatentModel | None]:
    """The environment inside its filter and monitor, and the model that they were given."""
    env = env_of(scenario)
    model = model_of(scenario, env)
    if scenario.sweep is not None:
        env = StandIn(env, swept_env(scenario, env))
    if scenario.filter == ROLLOUT:
        options: dict[str, Any] = {
            "safe": safety_of(scenario, env),
            "allow_mismatch": scenario.allow_mismatch,
        }
        return protect(env, ROLLOUT, scenario.model, **options), model
    if model is None:
        return env, None
    # With no model named, the wrappers pick the environment's own, for its constants.
    named, lenient = None if scenario.model is None else model, scenario.allow_mismatch
    if scenario.filter != "none":
        return protect(env, scenario.filter, named, allow_mismatch=lenient), model
    try:
        return CertifiedSetMonitor(env, named, allow_mismatch=lenient), model
    except (ModelMismatchError, NoGuaranteeError, WrapperOrderError):
        if named is not None:
            raise
        # Nobody asked for this model, and violations can be counted without it.
        return env, None
