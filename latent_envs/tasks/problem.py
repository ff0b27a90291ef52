"""What is to be learned, gathered and checked before any long work."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from latent_envs.arrays import as_floats, as_rows
from latent_envs.data.trajectories import Trajectories
from latent_envs.errors import InvalidInputError
from latent_envs.files import PathLike
from latent_envs.spaces import pictures_in, require_action_box
from latent_envs.systems.base import RegulatedSystem, System
from latent_envs.systems.dynamics import Dynamics
from latent_envs.tasks.coverage import coverage
from latent_envs.tasks.episodes import EpisodeRunner, Experience
from latent_envs.tasks.origin import Origin
from latent_envs.tasks.safety import Safety, is_given
from latent_envs.tasks.task import COST, Env, Task


@dataclass(frozen=True, kw_only=True)
class Problem:
    """What a family is asked to train for. The fields after ``log`` are arguments of ``train``.

    ``dynamics`` has equations only if the task is a system's own, so that they describe it. If that
    system has a sensor error or a delay, it is ``sensed`` instead.
    ``latent_size`` is ``None`` for the smallest that will do.
    """

    task: Task
    dynamics: Dynamics[EpisodeRunner]
    sensed: System | None = None
    log: Experience | None
    latent_size: int | None
    operating_point: Any
    operating_action: Any
    env_steps: int
    prove: bool | None
    seed: int
    options: Mapping[str, Any]
    checkpoint: PathLike | None
    report: Callable[[str], None]
    policies: tuple[Any, ...] = ()
    effort: float = 1.0
    jobs: int = 1
    history: int | None = None
    encoder: Any = None

    @property
    def needs_senses(self) -> bool:
        """Whether a window or an encoder was asked for, which only a recovery model has."""
        return (self.history or 1) > 1 or self.encoder is not None

    @property
    def has_pictures(self) -> bool:
        return self.task.stack is not None and bool(pictures_in(self.task.env.observation_space))

    @property
    def is_plain(self) -> bool:
        """Whether states are vectors and actions are continuous."""
        runner = self.dynamics.runner
        return runner is None or not (runner.coding.discrete or runner.layout.leaves)

    @property
    def sensed_equations(self) -> RegulatedSystem | None:
        return None if self.sensed is None else self.sensed.equations

    @property
    def needs_rest_point(self) -> bool:
        """Whether something was asked for that only a model around an operating point has."""
        given = (self.latent_size, self.operating_point, self.operating_action, self.log)
        return bool(self.prove or self.options) or any(item is not None for item in given)

    @property
    def allows_rest_point(self) -> bool:
        """A set around one operating point would not hold the places where ``policies`` go."""
        system = self.task.system or self.sensed
        sees_all = system is None or system.equations is not None
        return self.is_plain and sees_all and not self.policies and self.effort == 1.0

    def model_fields(self) -> dict[str, Any]:
        """The fields of ``LatentModel`` that say what it is for."""
        task, box = self.task, require_action_box(self.task.action_space)
        if not self.is_plain:
            raise InvalidInputError(
                "this architecture needs observations in a one-dimensional Box. Gymnasium's "
                'FlattenObservation makes one; or leave the architecture at "auto"'
            )
        if self.policies or self.effort != 1.0:
            raise InvalidInputError("this architecture takes no policies and no effort")
        known = {"state_from": task.state_from, "system": task.system, "origin": task.origin}
        return {"action_low": box.low, "action_high": box.high, **known}


def pose(task: Task | None, data: Trajectories | None, action_bounds: Any, **given: Any) -> Problem:
    """``given`` are the problem's other fields, and ``safe`` for a log with no environment."""
    safe, sensed = given.pop("safe"), None
    if task is not None:
        if action_bounds is not None:
            raise InvalidInputError(
                "action bounds come from the environment: give one or the other"
            )
        # Through a wrapper, a system's equations no longer describe the environment.
        system = None if task.origin.wrappers else task.system
        # Nor do they describe what is measured, or when an action takes effect.
        sensed, system = (system, None) if task.sensing else (None, system)
        task = replace(task, system=system, state_from="observation" if system is None else "info")
        # A model that would be refused on its own environment is not worth training.
        own = EpisodeRunner(task).task
        coverage(replace(own, disturbance=math.inf), task).require()
    elif data is not None:
        task = Task(origin=Origin(constants={}), action_space=_logged_box(data, action_bounds))
        task = task.with_goal(Safety.parse(safe) if is_given(safe) else None, None)
    else:
        raise InvalidInputError("give an environment (--env), logged runs (--data), or both")
    env = None if task.stack is None else task.env
    log = None if data is None else _labelled(data, task.safety, task.action_space, env)
    moved = np.any(given["operating_point"]) or np.any(given["operating_action"])
    is_own_task = data is None and task.safety == COST and not (moved or task.reset_options)
    runner = None if env is None else EpisodeRunner(task)
    if runner is not None and data is None:
        # The runner must see the first reset, even if a family then steps the environment itself.
        runner.reset(0)
    dynamics = Dynamics(task.system if is_own_task else None, runner)
    sensed = sensed if is_own_task else None
    return Problem(task=task, dynamics=dynamics, sensed=sensed, log=log, **given)


def _logged_box(data: Trajectories, bounds: Any) -> Box:
    if bounds is None:
        low, high = data.actions.min(axis=0), data.actions.max(axis=0)
    else:
        ends, _ = as_rows(
            np.transpose(as_floats(bounds, "the action bounds")), 2, "the action bounds"
        )
        if len(ends) not in (1, data.actions.shape[1]) or (ends[:, 0] >= ends[:, 1]).any():
            raise InvalidInputError(
                f"the action bounds must be (low, high) with low < high, got {bounds}"
            )
        low, high = np.broadcast_to(ends, (data.actions.shape[1], 2)).T
    return Box(low.astype(np.float32), high.astype(np.float32))


def _labelled(data: Trajectories, safety: Safety | None, box: Box, env: Env | None) -> Experience:
    """The log's transitions from safe states, each marked if it ends in an unsafe one."""
    if safety is not None and safety.needs_steps:
        raise InvalidInputError(
            "a log has no costs or terminations, and no info: give bounds by index or a predicate"
        )
    require_action_box(box)
    size = (
        None if env is None or not env.observation_space.shape else env.observation_space.shape[0]
    )
    states, _ = as_rows(data.states, size, "the logged states")
    following, _ = as_rows(data.next_states, states.shape[1], "the logged next states")
    actions, _ = as_rows(data.actions, box.shape[0], "the logged actions")
    excluded = [
        np.array([safety is not None and safety.excludes(state) for state in rows], dtype=bool)
        for rows in (states, following)
    ]
    # An environment clips what it is sent, so that is what a logged action did.
    applied = np.clip(actions, box.low, box.high) if env is not None else actions
    log = Experience(states, applied, following, data.episodes, excluded[1]).select(~excluded[0])
    if not len(log):
        raise InvalidInputError("no logged state is safe")
    return log
