"""A Gymnasium vector environment behind SB3's ``VecEnv`` interface."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.vector import RecordEpisodeStatistics
from stable_baselines3.common.vec_env import VecEnv

from latent_envs.arrays import Array
from latent_envs.envs.vector_info import Info
from latent_envs.errors import InvalidInputError
from latent_envs.tasks.layers import layers
from latent_envs.wrappers.vector.base import require_vector


class SB3VecEnv(VecEnv):
    """Lets SB3 train on native vector environments and batched filters.

    SB3 resets within the step that ends an episode, so ``envs`` must use ``"SameStep"`` autoreset.

    Args:
        envs: A Gymnasium vector environment, with its wrappers.
    """

    def __init__(self, envs: Any) -> None:
        if require_vector(envs, self) is not AutoresetMode.SAME_STEP:
            raise InvalidInputError('SB3 needs a vector environment with autoreset_mode="SameStep"')
        self.envs = envs
        # These wrappers describe an episode that has ended, and yet write outside ``final_info``.
        counters = [item for item in layers(envs) if isinstance(item, RecordEpisodeStatistics)]
        self._statistics_keys = [counter._stats_key for counter in counters]
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata = envs.metadata

    def reset(self) -> Any:
        options = self._options[0]
        if any(other is not options and (other or options) for other in self._options):
            raise InvalidInputError("a vector environment takes one set of reset options for all")
        observations, info = self.envs.reset(seed=self._seeds[0], options=options or None)
        self.reset_infos = _split(info, self.num_envs)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, info = self.envs.step(self._actions)
        infos, ended = _split(info, self.num_envs), terminated | truncated
        for row in ended.nonzero()[0]:
            start = self.reset_infos[row] = infos[row]
            infos[row] = start.pop("final_info", {})
            infos[row]["terminal_observation"] = start.pop("final_obs")
            infos[row] |= {key: start.pop(key) for key in self._statistics_keys if key in start}
        for single, cut_off in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            single["TimeLimit.truncated"] = cut_off
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self.envs.close()

    def get_images(self) -> Any:
        return self.envs.render()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """The attribute of the vector environment itself, once for each index."""
        owners = (layer for layer in layers(self.envs) if hasattr(layer, attr_name))
        owner = next(owners, self.envs.unwrapped)
        return [getattr(owner, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise InvalidInputError("the sub-environments of a batch have no attributes of their own")

    def env_method(self, method_name: str, *arguments: Any, **options: Any) -> list[Any]:
        if method_name == "action_masks":
            masks = self.get_attr(method_name)[0]()
            return [masks[index] for index in self._get_indices(options.get("indices"))]
        raise InvalidInputError("the sub-environments of a batch have no methods of their own")

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def _split(info: Info, count: int) -> list[Info]:
    """One dictionary for each sub-environment, with Python's own numbers."""
    columns, masks = {}, {}
    for key, values in info.items():
        if key[:1] == "_" and key[1:] in info:
            if np.count_nonzero(values) < count:
                masks[key[1:]] = values
        elif isinstance(values, dict):
            columns[key] = _split(values, count)
        else:
            columns[key] = values.tolist() if values.ndim == 1 else values
    rows = zip(*columns.values(), strict=True) if columns else [()] * count
    infos = [dict(zip(columns, row, strict=True)) for row in rows]
    for key, mask in masks.items():
        for row in np.flatnonzero(np.logical_not(mask)):
            del infos[row][key]
    return infos
