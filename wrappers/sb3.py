"""Stable-Baselines3's ``make_vec_env``, with the wrappers in the right order."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import gymnasium

from latent_envs.arrays import as_count
from latent_envs.errors import InvalidInputError
from latent_envs.extras import require
from latent_envs.tasks.steps import with_five_values
from latent_envs.tasks.task import Env

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv

EPISODE_TOTALS = ("episode_cost", "episode_interventions", "episode_uncertified")


def make_vec_env(
    env_id: str | Callable[..., Env],
    n_envs: int = 1,
    *,
    wrapper_class: Callable[..., Env] | None = None,
    wrapper_kwargs: dict[str, Any] | None = None,
    env_kwargs: dict[str, Any] | None = None,
    monitor_kwargs: dict[str, Any] | None = None,
    **options: Any,
) -> "VecEnv":
    """As SB3's function of this name, but ``Monitor`` goes outside ``wrapper_class``.

    ``info["episode"]`` and the monitor's files then hold each ``episode_*`` total that the
    wrapped environment reports. ``options`` (``seed``, ``vec_env_cls``, ...) are SB3's.

    Args:
        env_id: A Gymnasium id, or a function that returns an environment.
        n_envs: How many copies to run.
        wrapper_class: A wrapper, or a function of the environment, that is put on each copy.
        wrapper_kwargs: Its keyword arguments.
        env_kwargs: The environment's keyword arguments.
        monitor_kwargs: Those of Stable-Baselines3's ``Monitor``.
        **options: Passed to Stable-Baselines3's ``make_vec_env``.

    Examples:
        >>> from latent_envs.wrappers import LatentCBFFilter, make_vec_env
        >>> envs = make_vec_env("LatentTwoCar-v0", 4, wrapper_class=LatentCBFFilter)
    """
    env_util = require("stable_baselines3.common.env_util", "rl")
    as_count(n_envs, "n_envs")
    if wrapper_kwargs and wrapper_class is None:
        raise InvalidInputError("wrapper_kwargs are for wrapper_class, which was not given")
    # A subprocess does not know an id that was registered at run time, so it gets the spec.
    source = gymnasium.registry.get(env_id, env_id) if isinstance(env_id, str) else env_id
    make = partial(_wrapped, source, env_kwargs or {}, wrapper_class, wrapper_kwargs or {})
    # Trying it here also keeps an error from reaching the caller as a subprocess's broken pipe.
    with make() as probe:
        reported = probe.reset()[1]
    monitor = dict(monitor_kwargs or {})
    keys = [*monitor.get("info_keywords", ()), *(key for key in EPISODE_TOTALS if key in reported)]
    monitor["info_keywords"] = tuple(dict.fromkeys(keys))
    envs: VecEnv = env_util.make_vec_env(make, n_envs, monitor_kwargs=monitor, **options)
    return envs


def _wrapped(
    source: Any,
    env_kwargs: dict[str, Any],
    wrapper_class: Callable[..., Env] | None,
    wrapper_kwargs: dict[str, Any],
) -> Env:
    if callable(source):
        env: Env = source(**env_kwargs)
    else:
        try:
            env = gymnasium.make(source, **{"render_mode": "rgb_array", **env_kwargs})
        except TypeError:
            env = gymnasium.make(source, **env_kwargs)
    env = with_five_values(env)
    return env if wrapper_class is None else wrapper_class(env, **wrapper_kwargs)
