"""Whether a model covers an environment, and why not. Everything that asks, asks here."""

from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from gymnasium.spaces import Box, Dict, Tuple
from gymnasium.vector import VectorEnv
from gymnasium.wrappers import FlattenObservation, vector

from latent_envs.errors import ModelMismatchError, WrapperOrderError
from latent_envs.fixed import is_replaced
from latent_envs.systems.sensing import SENSING_ARGUMENTS
from latent_envs.tasks.constants import compare
from latent_envs.tasks.layers import (
    changes_actions,
    has_own_step,
    is_clip,
    is_filter,
    is_neutral,
    is_ours,
    order_faults,
)
from latent_envs.tasks.origin import Origin, storable
from latent_envs.tasks.stack import Stack, has_own_motion
from latent_envs.tasks.task import Task
from latent_envs.tasks.values import SIZES, defaults_of, matters

_FLATTENING = (FlattenObservation, vector.FlattenObservation)
_PARTIAL = (
    "the environment's attributes, any width and height, and its wrappers' arguments are as in "
    "training: a file of format 1 does not record them"
)
_REMOTE = "each subprocess's objects and functions, and what its resets add, are as in training"


@dataclass
class Coverage:
    """Each list holds sentences.

    ``faults`` are wrappers in the wrong place, and ``differences`` are what else refuses a model.
    ``doubts`` could not be compared, so no grade applies. ``unchecked`` is taken on trust, and
    joins the certificate's assumptions; ``watched`` are those of them that a run can check.
    """

    faults: list[str] = field(default_factory=list)
    differences: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)
    watched: list[str] = field(default_factory=list)

    @property
    def objections(self) -> list[str]:
        """Every reason why the model's grades do not apply."""
        return [*self.faults, *self.differences, *self.doubts]

    def require(self, advice: str = "") -> None:
        """Raise the error that refuses the model, if there is one."""
        if self.faults:
            raise WrapperOrderError(
                f"{'; '.join(self.faults)}. Put that wrapper outside the filter.{advice}"
            )
        if self.differences:
            raise ModelMismatchError(
                f"the model was not made for this environment: {'; '.join(self.differences[:8])}. "
                f"Train one for it.{advice}"
            )


def coverage(
    made_for: Task, task: Task, role: str = "filter", *, started: bool = False
) -> Coverage:
    """Compare a model's task with one that can be run, for a wrapper of this ``role``.

    ``started`` says that the environment has been reset, so that all its constants are there. A
    model that cannot even be tried on it raises ``ModelMismatchError``.
    """
    assert task.stack is not None
    stack, found = task.stack, Coverage()
    parts, others, missing = _split(made_for.origin, stack.layers)
    if not made_for.binding and not made_for.origin.wrappers:
        # A user's functions are written for a vector, which is what flattening makes of a Dict.
        others = [layer for layer in others if not _flattens_nesting(layer)]
    found.faults = order_faults(others, task.state_from == "observation", role)
    found.faults += [] if role == "observer" else _narrow_clips(stack)
    if made_for.system is not None:
        differences = _compare_systems(made_for, task, found)
    else:
        differences = _compare_environments(made_for.origin, task, parts, found, started)
    differences += _compare_sensing(made_for, task)
    differences += [
        f"{name} is missing: the model was trained under {name}, so pass or register the "
        "environment with that wrapper"
        for name in missing
    ]
    (found.differences if made_for.binding else found.doubts).extend(differences)

    own, box = made_for.action_space, task.action_space
    if role == "observer" and not parts:
        box = getattr(stack.core, "single_action_space", stack.core.action_space)
    if type(box) is not type(own) or box.shape != own.shape:
        found.require()
        raise ModelMismatchError(
            f"the model takes actions of shape {own.shape} in {own}, "
            f"but the environment's have shape {box.shape} in {box}"
        )
    if not is_same_space(box, own):
        found.differences.append(f"the action space is {box}, the model's {own}")
    if made_for.dt and task.dt and not np.isclose(task.dt, made_for.dt, atol=0.0):
        found.differences.append(f"dt is {task.dt:g}, the model's {made_for.dt:g}")

    unknown = [layer for layer in others if has_own_step(layer)]
    if made_for.system is not None and stack.built_in is not None:
        unknown += filter(_has_own_code, stack.movers)
        found.watched = [f"{_name(layer)} changes no state, action or cost" for layer in unknown]
        found.unchecked += found.watched
    elif role != "observer":
        for layer in unknown:
            # A filter's subclass can change only what is proposed to it, or what it reports.
            if made_for.origin.is_partial or is_filter(layer):
                found.unchecked.append(f"{_name(layer)} changes no state and no action")
            else:
                found.doubts.append(f"{_name(layer)} is new, and may change states or actions")
    return found


def _name(layer: Any) -> str:
    return type(layer).__name__


def _has_own_code(mover: Any) -> bool:
    """Whether a system's environment has a ``step``, or a whole motion, that the user wrote."""
    owners = [kind for kind in type(mover).__mro__ if {"transition", "transitions"} & {*vars(kind)}]
    return has_own_step(mover) or not all(map(is_ours, owners))


def _narrow_clips(stack: Stack) -> list[str]:
    """Clipping changes nothing only if it clips to the whole box of what takes the action."""
    faults, taker = [], stack.core
    for layer in reversed(stack.layers):
        if is_clip(layer):
            clip, box = (
                getattr(x, "single_action_space", x.action_space) for x in (layer.env, taker)
            )
            if isinstance(box, Box) and ((clip.low > box.low) | (clip.high < box.high)).any():
                faults.append(f"ClipAction narrows the actions from {box} to {clip}")
        elif changes_actions(layer):
            taker = layer
    return faults


def _flattens_nesting(layer: Any) -> bool:
    inner = getattr(layer.env, "single_observation_space", layer.env.observation_space)
    return type(layer) in _FLATTENING and isinstance(inner, Dict | Tuple)


def is_same_space(first: Any, second: Any) -> bool:
    """Gymnasium calls two Boxes equal when their bounds are only close."""
    ends = [(box.low.tolist(), box.high.tolist()) for box in (first, second) if type(box) is Box]
    return bool(first == second and ends[:1] == ends[1:])


def _split(origin: Origin, layers: list[Any]) -> tuple[list[Any], list[Any], list[str]]:
    """The wrappers that were part of training, the others, and the names of the missing ones."""
    if origin.is_partial:
        names = [type(layer).__name__ for layer in layers]
        parts = [layer for layer in layers if type(layer).__name__ in origin.wrappers_beyond()]
        missing = origin.wrappers_beyond(names)
    else:
        parts, missing = [], list(origin.wrappers)
        for layer in reversed(layers):
            if missing and type(layer).__name__ == missing[-1] and not is_neutral(layer):
                parts.insert(0, layer)
                missing.pop()
    return parts, [layer for layer in layers if not any(layer is part for part in parts)], missing


def _compare_sensing(made_for: Task, task: Task) -> list[str]:
    """A bound on a system's error covers every smaller one. Samples cover just what they met."""
    own, actual = made_for.sensing, task.sensing
    if own == actual or (made_for.system is not None and actual.is_within(own)):
        return []
    return [f"it has {actual}, and the model is for {own}"]


def _compare_systems(made_for: Task, task: Task, found: Coverage) -> list[str]:
    own, system = made_for.system, task.system
    assert own is not None
    if system is None:
        mover = _name(cast(Stack, task.stack).movers[0])
        return [f"it is a {mover} with a step of its own, not {own.env_id}"]
    if type(system) is not type(own):
        raise ModelMismatchError(f"this model is for {own.env_id}, not for {system.env_id}")
    made, actual = own.constants, system.constants
    named = cast(Stack, task.stack).core.disturbance
    covered = made_for.disturbance or 0.0
    if made_for.as_trained:
        is_same = made_for.origin.env_kwargs.get("disturbance") == named
        covered = min(covered, made_for.trained_under * is_same)
    if task.disturbance is None:
        found.unchecked.append(f"the disturbance callable never gives more than {covered:g}")
    if task.disturbance is not None or system.disturbance_bound < own.disturbance_bound:
        del actual["disturbance_bound"]
    differences = own.differences(system) + [
        f"{name} is {value:g}, the model's {made[name]:g}"
        for name, value in actual.items()
        if value != made[name]
    ]
    if (task.disturbance or 0.0) > covered:
        differences.append(
            f'the disturbance is "{named}" up to {task.disturbance:g}, and the certificate '
            f"covers {format(covered, 'g') if covered else 'none'}"
        )
    return differences


def _compare_environments(
    origin: Origin, task: Task, parts: list[Any], found: Coverage, started: bool
) -> list[str]:
    assert task.stack is not None
    stack, core, actual = task.stack, task.stack.core, task.origin
    if origin.env_id is None and origin.env_class is None:
        found.unchecked.append("this is the environment that the model was made for: it names none")
        return []
    if origin.env_id not in (None, actual.env_id):
        return [f"it is {actual.env_id or actual.env_class}, not {origin.env_id}"]
    # A native vector environment is another class under the same id.
    is_twin = origin.env_id is not None and isinstance(core, VectorEnv)
    if origin.env_class not in (None, actual.env_class) and not is_twin:
        return [f"it is a {actual.env_class}, not a {origin.env_class}"]
    differences = []
    if origin.env_id is not None:
        defaults = storable(defaults_of(core))
        for name in sorted({*origin.env_kwargs, *actual.env_kwargs}):
            made, now = (
                side.env_kwargs.get(name, defaults.get(name, "the default"))
                for side in (origin, actual)
            )
            counts = matters(core, name) and not (origin.is_partial and name in SIZES)
            counts &= stack.built_in is None or name not in SENSING_ARGUMENTS
            if counts and made != now and repr(made) != repr(now):
                differences.append(f"{name} is {now}, the model's {made}")
    if origin.is_partial:
        found.unchecked.append(_PARTIAL)
        return differences
    for kind, sentence in compare(origin, stack, parts, started=started, is_twin=is_twin):
        (differences if kind == "differences" else getattr(found, kind)).append(sentence)
    found.faults += [
        f"{_name(layer)} keeps changing its scale: set update_running_mean = False"
        for layer in parts
        if getattr(layer, "update_running_mean", False)
    ]
    found.doubts += ["its step was replaced"] * is_replaced(core, "step")
    if stack.batch is not None and (has_own_step(stack.batch) or has_own_motion(stack.batch)):
        found.doubts.append(f"{_name(stack.batch)} has a step of its own")
    found.unchecked += [f"{_name(core)} steps as {origin.env_class} does"] * is_twin
    found.unchecked += [_REMOTE] * (stack.remote is not None and stack.built_in is None)
    return list(dict.fromkeys(differences))
