"""Which wrappers may stand between one of ours and the environment."""

from collections.abc import Iterable
from typing import Any

import gymnasium
from gymnasium import vector

from latent_envs.models import LatentModel

# Gymnasium's wrappers that repeat, delay or rebuild a step without being ActionWrappers or
# ObservationWrappers. They are matched by name, as their single and vector forms share it.
_CHANGE_ACTIONS = {"MaxAndSkipObservation", "AtariPreprocessing", "RepeatAction", "MaxAndSkipEnv"}
_CHANGE_OBSERVATIONS = {"FrameStackObservation", "VectorizeTransformObservation"}
# Clipping changes nothing that is inside the box already.
_HARMLESS = {"ClipAction"}

CHANGED_STATE = (
    "a wrapper under {} changed the observation from which the state is read. Put that wrapper "
    'outside this one, or pass state_from="info".'
)


def _names(layer: Any) -> set[str]:
    return {cls.__name__ for cls in type(layer).__mro__}


def is_filter(layer: Any) -> bool:
    return getattr(type(layer), "role", None) == "filter"


def changes_actions(layer: Any) -> bool:
    if type(layer).__name__ in _HARMLESS:
        return False
    kinds = gymnasium.ActionWrapper | vector.VectorActionWrapper
    return is_filter(layer) or isinstance(layer, kinds) or bool(_names(layer) & _CHANGE_ACTIONS)


def changes_observations(layer: Any) -> bool:
    kinds = gymnasium.ObservationWrapper | vector.VectorObservationWrapper
    return (
        getattr(type(layer), "role", None) == "observer"
        or isinstance(layer, kinds)
        or bool(_names(layer) & _CHANGE_OBSERVATIONS)
        or layer.observation_space != layer.env.observation_space
    )


def _ends_vector_episodes(layer: Any) -> bool:
    return isinstance(layer, vector.VectorWrapper) and vars(layer).get("on_exit") == "terminate"


def order_faults(inner: Iterable[Any], model: LatentModel, state_from: str, role: str) -> list[str]:
    """What the ``inner`` wrappers, from the outside in, would hide from a wrapper of this role.

    A "filter" must have the last word on the action. A "monitor" must know the action that was
    applied, which a filter further in tells it. An "observer" needs the state only.
    """
    part_of_model = () if model.origin is None else model.origin.wrappers
    faults: list[str] = []
    action_fault = None
    for layer in inner:
        name = type(layer).__name__
        if name == "SafetyGymnasiumStep":
            faults.append(f"{name} returns six values from step")
        if name in part_of_model:
            continue
        if state_from == "observation" and changes_observations(layer):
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
