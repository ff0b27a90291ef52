"""Matching a model to the environment that it is to protect."""

import dataclasses
from typing import Any

import numpy as np

from latent_envs.arrays import require_choice
from latent_envs.envs import LatentEnv
from latent_envs.errors import InvalidInputError, ModelMismatchError, WrapperOrderError
from latent_envs.models import LatentModel, ModelLike, load_model
from latent_envs.models.custom import require_action_box
from latent_envs.models.origin import origin_of
from latent_envs.wrappers.order import changes_actions, is_filter, order_faults


def attach(
    core: Any,
    inner: list[Any],
    model: ModelLike | None,
    state_from: str | None,
    role: str,
    *,
    allow_mismatch: bool,
) -> tuple[LatentModel, str]:
    """The model and the source of the state for a new wrapper, after every check.

    ``core`` is one unwrapped environment, and ``inner`` the wrappers around it. With no model
    given, one of our wrappers further in lends its own, and the leave that it was given.
    """
    lender = next(
        (layer for layer in inner if isinstance(getattr(layer, "model", None), LatentModel)), None
    )
    if model is None and lender is not None and role != "filter":
        model, state_from = lender.model, state_from or lender.state_from
        allow_mismatch = allow_mismatch or lender.allow_mismatch
    if model is None:
        model = getattr(core, "default_model", None)
        if model is None:
            raise InvalidInputError(
                f"{type(core).__name__} has no model of its own: pass model=, from "
                "latent_envs.train or LatentModel.from_functions"
            )
    loaded = load_model(model)
    source = loaded.state_from if state_from is None else state_from
    require_choice(source, ("info", "observation"), "state_from")
    faults = order_faults(inner, loaded, source, role)
    if faults and not allow_mismatch:
        raise WrapperOrderError(
            f"{'; '.join(faults)}. Put that wrapper outside this one. If the model was made for "
            'the wrapped environment, pass allow_mismatch=True, which drops the grade to "assumed".'
        )
    # The model's actions go to the first layer that changes them, if one is allowed to stay.
    filters = [layer.model for layer in inner if is_filter(layer)]
    changers = [layer for layer in inner if role != "observer" and changes_actions(layer)]
    receiver = [*filters, *changers, core][0]
    space = getattr(receiver, "single_action_space", receiver.action_space)
    loaded = _bind(core, inner, space, loaded, allow_mismatch=allow_mismatch)
    return (assumed(loaded, faults) if faults else loaded), source


def is_witnessed(model: LatentModel, *, allow_mismatch: bool) -> bool:
    """Whether a built-in environment must get a filter's very actions, and show its very states.

    It need not if the model was learned through wrappers, or if its grade has been given up.
    """
    if model.system is None and model.origin is not None:
        return False
    grades = {certificate.grade for certificate in model.certificates.values()}
    return not (allow_mismatch and grades <= {"assumed", "none"})


def observes_true_state(model: LatentModel, state_from: str) -> bool:
    """Whether the observation is taken to be a built-in system's own state."""
    return state_from == "observation" and model.system is not None


def _bind(
    core: Any, inner: list[Any], action_space: Any, loaded: LatentModel, *, allow_mismatch: bool
) -> LatentModel:
    """Re-derive a model for other constants where that is exact; else refuse it or assume it."""
    system = core.system if isinstance(core, LatentEnv) else None
    if system is not None and loaded.system is not None and system != loaded.system:
        if type(system) is not type(loaded.system):
            raise ModelMismatchError(
                f"this model is for {loaded.system.env_id}, not for {system.env_id}"
            )
        loaded = loaded.rederived(system) or loaded
    box = require_action_box(action_space)
    if box.shape != loaded.action_low.shape:
        raise ModelMismatchError(
            f"the model takes actions of shape {loaded.action_low.shape}, "
            f"but the environment's have shape {box.shape}"
        )
    differences = _differences(core, loaded) + _uncovered_disturbance(core, loaded)
    if loaded.origin is not None:
        missing = loaded.origin.wrappers_beyond(type(layer).__name__ for layer in inner)
        differences += [f"{name} is missing, under which it was trained" for name in missing]
    same_box = np.array_equal([box.low, box.high], [loaded.action_low, loaded.action_high])
    if not same_box or box.dtype != loaded.action_low.dtype:
        differences.append(f"the action space is {box}, the model's {loaded.action_space}")
    if not differences:
        return loaded
    if not allow_mismatch:
        raise ModelMismatchError(
            f"the model was not made for this environment: {'; '.join(differences)}. Train one "
            'for it, or pass allow_mismatch=True, which drops the grade to "assumed".'
        )
    return assumed(loaded, differences, action_low=box.low, action_high=box.high)


def assumed(model: LatentModel, differences: list[str], **changes: Any) -> LatentModel:
    """The model with every grade dropped, and the differences added to its assumptions."""
    notes = tuple(f"it does not matter that {difference}" for difference in differences)
    return dataclasses.replace(model, **changes).with_certificates(
        *(
            certificate.revised(assumptions=certificate.assumptions + notes, conformal=None)
            for certificate in model.certificates.values()
        )
    )


def _uncovered_disturbance(core: Any, model: LatentModel) -> list[str]:
    # A callable is the user's own test of the monitor, and no model is matched against it.
    if model.system is None or not isinstance(core, LatentEnv):
        return []
    if callable(core.disturbance) or core.disturbance == "none":
        return []
    # A certificate that names no bound covers the disturbance that it was sampled under.
    sampled_under = None if model.origin is None else model.origin.env_kwargs.get("disturbance")
    seen = model.system.disturbance_bound if sampled_under == core.disturbance else 0.0
    bounds = [item.disturbance_bound for item in model.certificates.values()]
    covered = min((seen if bound is None else bound for bound in bounds), default=np.inf)
    if core.system.disturbance_bound <= covered:
        return []
    return [
        f'the disturbance is "{core.disturbance}" up to {core.system.disturbance_bound:g}, and '
        f"the certificate covers {format(covered, 'g') if covered else 'none'}"
    ]


def _differences(core: Any, model: LatentModel) -> list[str]:
    if model.system is not None:
        if not isinstance(core, LatentEnv):
            return [f"it is a {type(core).__name__}, not {model.system.env_id}"]
        made_for, actual = model.system.constants, core.system.constants
        # A smaller disturbance, or a bound that nothing draws from, is no mismatch.
        if (
            core.disturbance == "none"
            or actual["disturbance_bound"] < made_for["disturbance_bound"]
        ):
            del actual["disturbance_bound"]
        return [
            f"{name} is {value:g}, the model's {made_for[name]:g}"
            for name, value in actual.items()
            if value != made_for[name]
        ]
    step = getattr(core, "dt", None)
    held = model.dt if model.time == "continuous" else None
    if held is not None and isinstance(step, float) and not np.isclose(step, held, atol=0.0):
        return [f"dt is {step:g}, the model's {held:g}"]
    origin = model.origin
    if origin is not None and origin.env_class not in (None, type(core).__name__):
        return [f"it is a {type(core).__name__}, not a {origin.env_class}"]
    if origin is None or origin.env_id is None:
        return []
    actual_origin = origin_of(core)
    if actual_origin.env_id != origin.env_id:
        return [f"it is {actual_origin.env_id or type(core).__name__}, not {origin.env_id}"]
    made, found = origin.env_kwargs, actual_origin.env_kwargs
    return [
        f"{name} is {found.get(name, 'the default')}, the model's {made.get(name, 'the default')}"
        for name in sorted({*made, *found})
        if made.get(name) != found.get(name)
    ]
