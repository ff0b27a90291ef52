"""What is protected: an environment with its wrappers, a safe set, starts and a disturbance."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self, cast

import gymnasium
import numpy as np

from latent_envs.errors import InvalidInputError, LatentEnvsError
from latent_envs.systems.base import System
from latent_envs.systems.sensing import EXACT, SENSING_ARGUMENTS, Sensing
from latent_envs.tasks.constants import Survey
from latent_envs.tasks.layers import changes_actions, is_filter, is_neutral
from latent_envs.tasks.origin import Origin, storable
from latent_envs.tasks.safety import Safety, implies, is_given
from latent_envs.tasks.stack import Stack, stacks_of
from latent_envs.tasks.steps import five_values, with_five_values
from latent_envs.tasks.true_state import MEASURED, StateSource
from latent_envs.tasks.values import matters
from latent_envs.user_code import allow_local_imports

Env = gymnasium.Env[Any, Any]
EnvLike = str | Env

COST = Safety(cost=True)


@dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    """A model's task is what its file holds. One that can be run also has a ``stack``.

    ``system`` is set if the environment moves as that system does. ``disturbance`` bounds the one
    that acts, or that a model covers; it is ``None`` where no size is known. With ``as_trained``,
    a model covers only the kind of disturbance that it was sampled under. ``dt`` is how long an
    action is held. A task that is not ``binding`` belongs to a model that its user vouches for.
    """

    origin: Origin
    action_space: Any
    state_from: StateSource = "observation"
    system: System | None = None
    disturbance: float | None = None
    as_trained: bool = False
    dt: float | None = None
    binding: bool = True
    stack: Stack | None = None
    survey: Survey | None = None
    safety: Safety | None = None
    reset_options: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, stack: Stack, state_from: StateSource) -> Self:
        """The task of an environment whose safe set and starts are not known."""
        core, ours, spec = stack.core, stack.built_in, stack.core.spec
        arguments = {} if spec is None else spec.kwargs
        if ours is not None and ours.disturbance != "none":
            arguments = {**arguments, "disturbance": ours.disturbance}
        origin = Origin(
            env_id=None if spec is None else spec.id,
            env_kwargs=storable({key: arguments[key] for key in arguments if matters(core, key)}),
            wrappers=tuple(type(item).__name__ for item in stack.layers if not is_neutral(item)),
            env_class=type(core).__name__,
            constants={},
            sensing=None if ours is None else ours.system.sensing,
        )
        # The model's actions go to the first layer that changes them.
        changers = [item for item in stack.layers if changes_actions(item) and not is_filter(item)]
        receiver, step = [*changers, core][0], getattr(core, "dt", None)
        bound = None
        if ours is not None and not callable(ours.disturbance):
            bound = 0.0 if ours.disturbance == "none" else ours.system.disturbance_bound
        return cls(
            origin=origin,
            action_space=getattr(receiver, "single_action_space", receiver.action_space),
            state_from=state_from,
            system=ours.system if ours is not None and stack.runs_its_system else None,
            disturbance=bound,
            dt=float(step) if isinstance(step, Real) else None,
            stack=stack,
        )

    @property
    def env(self) -> Env:
        assert self.stack is not None
        return cast(Env, [*self.stack.layers, self.stack.core][0])

    @property
    def env_id(self) -> str | None:
        return self.origin.env_id or (None if self.system is None else self.system.env_id)

    @property
    def sensing(self) -> Sensing:
        """The sensor error and the delay that act, or that a model allows for."""
        return (self.origin if self.system is None else self.system).sensing or EXACT

    @property
    def sensor_noise(self) -> str | None:
        """How the environment draws its sensor errors, in words; ``None`` if it has none."""
        ours = None if self.stack is None else self.stack.built_in
        if ours is None or ours.sensors is None:
            return None
        return f"{storable(ours.sensors.noise)} up to {self.sensing.sensor_error}"

    @property
    def source(self) -> StateSource:
        """``state_from`` as ``read_state`` takes it. Nothing may look past a sensor's error."""
        layers = () if self.stack is None else self.stack.layers
        may_err = self.sensing.error or any(hasattr(type(item), "stands_in") for item in layers)
        return MEASURED if may_err and self.state_from == "info" else self.state_from

    @property
    def trained_under(self) -> float:
        """The bound of the named disturbance that acted when the model was made."""
        name = str(self.origin.env_kwargs.get("disturbance", "none"))
        is_named = name != "none" and not name.startswith("<")
        return self.system.disturbance_bound if self.system is not None and is_named else 0.0

    def is_about(self, env_id: str | None) -> bool:
        """Whether this may be the task's environment. The id may start with ``module:``."""
        names = {str(name).rpartition(":")[2] for name in (self.env_id, env_id)}
        return self.env_id is None or len(names) == 1

    def arguments(self, given: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The keyword arguments that build the environment again, with the ``given`` ones."""
        own, system = dict(self.origin.env_kwargs), self.system
        lost = [key for key, value in own.items() if str(value)[:1] + str(value)[-1:] == "<>"]
        if system is not None:
            # A system's certificate rests on its constants alone.
            stated = (*lost, *system.constants, *SENSING_ARGUMENTS)
            own = {key: own[key] for key in own if key not in stated}
            own |= system.changed_constants
        elif missing := [name for name in lost if name not in (given or {})]:
            raise InvalidInputError(
                f"the model was trained with the object {own[missing[0]]} as {missing[0]}, which "
                f"its file cannot hold: give {missing[0]} in --env-kwargs, or pass env= built"
            )
        return {**own, **(given or {})}

    @property
    def safe_set(self) -> Mapping[str, Any] | None:
        """What is safe, as it is stored. A system's cost and its limits stand for each other."""
        found = self.origin.safety or (None if self.system is None else COST.to_stored())
        if found is None or (limits := _limits_of(self.system)) is None:
            return found
        if found["cost"] or implies(found, limits.to_stored()):
            return {**found, "cost": True, "bounds": (*found["bounds"], *limits.bounds)}
        return found

    def is_as_strict_as(self, other: "Task") -> bool:
        """Whether whatever is safe in this task is safe in the other."""
        own, theirs = self.safe_set, other.safe_set
        return theirs is None or (own is not None and implies(own, theirs))

    def with_goal(self, safety: Safety | None, reset_options: Mapping[str, Any] | None) -> Self:
        """The task with this safe set and these starts."""
        stored = None if safety is None else safety.to_stored()
        origin = replace(self.origin, safety=stored, reset_options=storable(reset_options))
        return replace(self, origin=origin, safety=safety, reset_options=reset_options)


def _limits_of(system: System | None) -> Safety | None:
    if system is None or system.equations is None:
        return None
    ends = enumerate(np.transpose(system.equations.safe_bounds).tolist())
    return Safety(
        bounds=tuple((i, low, high) for i, (low, high) in ends if min(-low, high) < np.inf)
    )


def make_env(env_id: str, arguments: Mapping[str, Any] | None = None) -> Env:
    """``gymnasium.make``, with its failures as errors of ours. ``module:Id`` may be local."""
    allow_local_imports()
    try:
        return with_five_values(gymnasium.make(env_id, **(arguments or {})))
    except LatentEnvsError:
        raise
    except (gymnasium.error.Error, ImportError, TypeError) as error:
        unknown = isinstance(error, gymnasium.error.UnregisteredEnv) and ":" not in env_id
        advice = f" If a module of yours registers it, give MODULE:{env_id}." if unknown else ""
        raise InvalidInputError(
            f"cannot make the environment {env_id!r}: {error}{advice}"
        ) from error


def make_task(
    env: EnvLike | None,
    made_for: Task | None = None,
    *,
    env_kwargs: Mapping[str, Any] | None = None,
    safe: Any = None,
    reset_options: Mapping[str, Any] | None = None,
    stepped: bool = True,
) -> Task:
    """The task that a user asks for. What they leave open comes from the model's, ``made_for``.

    ``safe`` replaces the model's safe set, and with neither, ``info["cost"]`` counts if there is
    one. Keyword arguments and reset options are added to the model's. Unless ``stepped``, the
    environment is not run.
    """
    if env is None and made_for is not None:
        env = named_environment(made_for, "this model")
    if not isinstance(env, str | gymnasium.Env):
        raise InvalidInputError(f"env must be one Gymnasium environment or its id, got {env!r}")
    if isinstance(env, str):
        same = made_for is not None and made_for.is_about(env)
        env = make_env(env, made_for.arguments(env_kwargs) if made_for and same else env_kwargs)
    elif env_kwargs:
        raise InvalidInputError("env_kwargs go with an environment's id")
    task = Task.of(stacks_of(env)[0], "observation" if made_for is None else made_for.state_from)
    # The survey must see the environment before anything here resets it.
    task = replace(task, survey=Survey(cast(Stack, task.stack)))
    known = made_for.origin if made_for and made_for.is_about(task.env_id) else Origin()
    options = {**(known.reset_options or {}), **(reset_options or {})} or None
    safety = None
    if is_given(safe):
        safety = Safety.parse(safe)
    elif known.safety:
        safety = Safety.from_stored(known.safety)
    elif not stepped:
        safety = None if task.origin.wrappers else _limits_of(task.system)
    elif task.system is not None or _gives_cost(env, options):
        safety = COST
    return task.with_goal(safety, options)


def named_environment(task: Task, owner: str) -> str:
    """The id in a model's task. ``module:Id`` would import code, which only a user may ask for."""
    if task.env_id is None:
        raise InvalidInputError(f"{owner} names no environment: pass --env or env=")
    if ":" in task.env_id:
        raise InvalidInputError(
            f"{owner} names a module to import, and a model file runs no code. "
            f"If you trust that module, pass --env {task.env_id}"
        )
    return task.env_id


def _gives_cost(env: Env, options: Mapping[str, Any] | None) -> bool:
    env.reset(seed=0, options=copy.deepcopy(dict(options or {})) or None)
    space = copy.deepcopy(env.action_space)
    space.seed(0)
    return "cost" in five_values(env.step(space.sample()))[-1]
