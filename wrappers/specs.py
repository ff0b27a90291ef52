"""The spec of a wrapper whose arguments are paths, models or functions."""

import copy
import json
import os
from dataclasses import replace
from typing import Any, Self

import numpy as np
from gymnasium.envs.registration import EnvSpec

from latent_envs.errors import SpecError
from latent_envs.models.storage import shipped_name


class LiveSpec(EnvSpec):
    """Refers to the wrappers' arguments themselves, which need not be fit for copying."""

    @classmethod
    def of(cls, spec: EnvSpec | None) -> EnvSpec | None:
        """The same spec, as one of this class if Gymnasium's own could not write it."""
        if spec is None or isinstance(spec, cls):
            return spec
        try:
            json.dumps([wrapper.kwargs for wrapper in spec.additional_wrappers])
        except (TypeError, ValueError):
            live = object.__new__(cls)
            vars(live).update(vars(spec))
            return live
        return spec

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = copy.copy(self)
        twin.kwargs = copy.deepcopy(self.kwargs, memo)
        return twin

    def to_json(self) -> str:
        """A path is written as text, and a shipped model as its name."""
        plain = copy.copy(self)
        plain.additional_wrappers = tuple(
            replace(
                wrapper,
                kwargs=wrapper.kwargs
                and {key: _plain(item, wrapper.name, key) for key, item in wrapper.kwargs.items()},
            )
            for wrapper in self.additional_wrappers
        )
        return EnvSpec.to_json(plain)


def _plain(value: Any, wrapper: str, argument: str) -> Any:
    def convert(item: Any) -> Any:
        if isinstance(item, os.PathLike):
            return os.fspath(item)
        if isinstance(item, np.generic | np.ndarray):
            return item.tolist()
        if name := shipped_name(item):
            return name
        advice = "save it, and pass its path" if argument == "model" else "use gym.make(env.spec)"
        raise SpecError(
            f"JSON cannot hold the {argument} of {wrapper}, a {type(item).__name__}: {advice}"
        )

    return json.loads(json.dumps(value, default=convert))
