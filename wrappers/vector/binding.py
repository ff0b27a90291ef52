"""Matching a model to every sub-environment of a vector environment."""

from typing import Any

from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from latent_envs.envs import LatentEnv
from latent_envs.envs.vector import LatentVectorEnv
from latent_envs.errors import ModelMismatchError
from latent_envs.models import LatentModel, ModelLike, load_model
from latent_envs.models.origin import layers
from latent_envs.wrappers.binding import attach
from latent_envs.wrappers.order import is_filter

# An unwrapped environment, and every wrapper around it from the outside in.
Stack = tuple[Any, list[Any]]

_WRAP_EACH = "Put the single wrappers of latent_envs.wrappers in each sub-environment instead."


def stacks_of(env: Any) -> list[Stack]:
    """What lies under a vector environment: one stack for each sub-environment that may differ."""
    core, outer = env.unwrapped, layers(env)
    if isinstance(core, SyncVectorEnv):
        return [(single.unwrapped, outer + layers(single)) for single in core.envs]
    if isinstance(core, AsyncVectorEnv):
        return [(single.unwrapped, outer + layers(single)) for single in _local_copies(core)]
    return [(core.prototype if isinstance(core, LatentVectorEnv) else core, outer)]


def _local_copies(core: Any) -> list[Any]:
    """Build each kind of sub-environment here, as a subprocess's own may not survive pickling."""
    copies: dict[int, Any] = {}
    for make in core.env_fns:
        if id(make) not in copies:
            copies[id(make)] = make()
            copies[id(make)].close()
    expected = [copies[id(make)] for make in core.env_fns]
    # A function may build something else on each call, so ask the subprocesses what they run.
    same = all(
        text.startswith("".join(f"<{type(layer).__name__}" for layer in layers(copy)))
        and text.count("<") == str(copy).count("<")
        for text, copy in zip(core.call("__str__"), expected, strict=True)
    )
    if same and all(isinstance(copy.unwrapped, LatentEnv) for copy in expected):
        same = list(core.call("system")) == [copy.unwrapped.system for copy in expected]
    if not same:
        raise ModelMismatchError(
            "the sub-environments cannot be checked: their functions give other constants or "
            f"wrappers on each call. {_WRAP_EACH}"
        )
    return list(copies.values())


def attach_all(
    stacks: list[Stack],
    model: ModelLike | None,
    state_from: str | None,
    role: str,
    *,
    allow_mismatch: bool,
) -> tuple[LatentModel, str]:
    """``attach`` on every stack. One model must serve them all, at the lowest of their grades."""
    given = None if model is None else load_model(model)
    bound = [
        attach(core, inner, given, state_from, role, allow_mismatch=allow_mismatch)
        for core, inner in stacks
    ]
    kinds = {
        (found.system, source, *(layer.kind for layer in inner if is_filter(layer)))
        for (found, source), (_, inner) in zip(bound, stacks, strict=True)
    }
    # Models that are lent by wrappers inside the sub-environments may differ in anything.
    claims = {
        (item.kind, item.gamma, item.rate, item.invariant_level, item.grade == "none")
        for found, _ in bound
        for item in found.certificates.values()
    }
    if len(kinds) > 1 or len(claims) > len(bound[0][0].certificates):
        raise ModelMismatchError(
            f"the sub-environments differ in their constants, filters or models. {_WRAP_EACH}"
        )
    return max(
        bound, key=lambda pair: sum(len(item.assumptions) for item in pair[0].certificates.values())
    )
