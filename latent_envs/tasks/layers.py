"""What each wrapper around an environment does to states and actions."""

from collections.abc import Collection, Iterable
from typing import Any

import gymnasium
from gymnasium import vector
from gymnasium.wrappers import TimeLimit

from latent_envs.fixed import is_replaced
from latent_envs.tasks.origin import NEUTRAL

# Gymnasium's wrappers that repeat, delay or rebuild a step without being ActionWrappers or
# ObservationWrappers. They are matched by name, as their single and vector forms share it.
_CHANGE_ACTIONS = {"MaxAndSkipObservation", "AtariPreprocessing", "RepeatAction", "MaxAndSkipEnv"}
_CHANGE_OBSERVATIONS = {"FrameStackObservation", "VectorizeTransformObservation"}

# The classes whose ``step`` and ``reset`` hand actions on, and states back or to ``observation``.
_HANDS_ON = {"Wrapper", "RewardWrapper", "ObservationWrapper", "Autoreset", *NEUTRAL}
_HANDS_ON |= {f"Vector{name}" for name in _HANDS_ON} | {"DictInfoToList"}


def layers(env: Any) -> list[Any]:
    """The wrappers around a single or vector environment, from the outside in."""
    found = []
    while isinstance(env, gymnasium.Wrapper | vector.VectorWrapper):
        found.append(env)
        env = env.env
    return found


def time_limit_of(env: Any) -> int | None:
    """The most steps of an episode. An environment that is not registered has no spec to say so."""
    limits = [layer._max_episode_steps for layer in layers(env) if isinstance(layer, TimeLimit)]
    if env.spec is not None and env.spec.max_episode_steps is not None:
        limits.append(env.spec.max_episode_steps)
    return min(limits, default=None)


def role_of(layer: Any) -> str | None:
    """``"filter"``, ``"monitor"`` or ``"observer"``, for a wrapper of ours that holds a model."""
    return getattr(type(layer), "role", None)


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("latent_envs.")


def _is_librarys(kind: type, names: Collection[str]) -> bool:
    libraries = ("gymnasium", "stable_baselines3")
    return kind.__name__ in names and kind.__module__.partition(".")[0] in libraries


def is_clip(layer: Any) -> bool:
    return _is_librarys(type(layer), {"ClipAction"})


def has_own_step(layer: Any) -> bool:
    """Whether code that we do not know runs in the ``step`` or ``reset`` of a wrapper or core."""
    if is_clip(layer):
        return False
    owners = [
        next(kind for kind in type(layer).__mro__ if name in vars(kind))
        for name in ("step", "reset")
    ]
    return (
        is_replaced(layer, "step")
        or is_replaced(layer, "reset")
        or not all(is_ours(kind) or _is_librarys(kind, _HANDS_ON) for kind in owners)
    )


def is_neutral(layer: Any) -> bool:
    """Whether a wrapper is known to change neither states nor actions."""
    return not (changes_actions(layer) or changes_observations(layer) or has_own_step(layer))


def _names(layer: Any) -> set[str]:
    return {cls.__name__ for cls in type(layer).__mro__}


def is_filter(layer: Any) -> bool:
    return role_of(layer) == "filter"


def changes_actions(layer: Any) -> bool:
    # Clipping changes nothing that is inside the box already.
    if is_clip(layer):
        return False
    kinds = gymnasium.ActionWrapper | vector.VectorActionWrapper
    return is_filter(layer) or isinstance(layer, kinds) or bool(_names(layer) & _CHANGE_ACTIONS)


def changes_observations(layer: Any) -> bool:
    kinds = gymnasium.ObservationWrapper | vector.VectorObservationWrapper
    return (
        role_of(layer) == "observer"
        or isinstance(layer, kinds)
        or bool(_names(layer) & _CHANGE_OBSERVATIONS)
        or layer.observation_space != layer.env.observation_space
    )


def _ends_vector_episodes(layer: Any) -> bool:
    return isinstance(layer, vector.VectorWrapper) and getattr(layer, "on_exit", "") == "terminate"


def order_faults(inner: Iterable[Any], reads_observation: bool, role: str) -> list[str]:
    """What the ``inner`` wrappers, from the outside in, would hide from a wrapper of this role.

    A "filter" must have the last word on the action. A "monitor" must know the action that was
    applied, which a filter further in tells it. An "observer" needs the state only.
    """
    faults: list[str] = []
    action_fault = None
    for layer in inner:
        name = type(layer).__name__
        if name == "SafetyGymnasiumStep":
            faults.append(f"{name} returns six values from step")
        if name == "StatusCodes" and role == "monitor":
            faults.append(f"{name} hides the statuses from the monitor")
        if reads_observation and changes_observations(layer):
            faults.append(f"{name} changes the observation from which the state is read")
        if role == "monitor" and name in _CHANGE_ACTIONS:
            faults.append(f"{name} takes several steps for each one that the monitor sees")
        elif role == "monitor" and is_filter(layer):
            action_fault = None
        elif role == "filter" and _ends_vector_episodes(layer):
            faults.append(f'a vector {name} with on_exit="terminate" resets behind the filter')
        elif role != "observer" and changes_actions(layer):
            action_fault = f"{name} changes the action after the {role} has seen it"
    return faults if action_fault is None else [*faults, action_fault]
