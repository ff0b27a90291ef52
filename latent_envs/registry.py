"""The names through which generic code reaches systems and families that it does not import.

An entry is an object, or ``"module:name"`` for one that is imported when it is asked for.
"""

import pkgutil
from collections import UserDict
from typing import Any

import gymnasium


class Names(UserDict[str, Any]):
    def __getitem__(self, name: str) -> Any:
        entry = self.data[name]
        return pkgutil.resolve_name(entry) if isinstance(entry, str) else entry


# The dataclasses that a model file may name.
CLASSES = Names()
# A ``Family``, under the name that its models and ``architecture=`` give.
FAMILIES = Names()
# For ``load_model``: a path, or a function that gives the model.
MODELS = Names()
# A ``Toolkit``, under the id of its system's environment.
TOOLKITS = Names()
# For ``bench --agent``: a function from an environment to an agent.
AGENTS = Names()
# What ``System.from_equations`` calls.
BUILDERS = Names()
# The environments that ``bench`` runs when it is given none.
BENCHMARKED: list[str] = []
# What ``load_model()`` gives.
DEFAULT_MODEL = ""


def add_environment(
    env_id: str, single: str, vector: str, *, steps: int = 500, **arguments: Any
) -> None:
    """Register an environment and its native vector form with Gymnasium, with a time limit."""
    gymnasium.register(
        env_id, single, vector_entry_point=vector, max_episode_steps=steps, kwargs=arguments
    )
