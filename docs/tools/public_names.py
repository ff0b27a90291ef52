"""Which names are public. The reference shows these, and the tests check their docstrings."""

import importlib
import inspect

# The packages on each page of the reference. A name stands only on the first page that has it.
PAGES = {
    "core": ["latent_envs"],
    "wrappers": ["latent_envs.wrappers"],
    "vector-wrappers": ["latent_envs.wrappers.vector"],
    "agents": ["latent_envs.agents", "latent_envs.rl"],
    "environments": ["latent_envs.envs", "latent_envs.systems"],
    "models": ["latent_envs.models", "latent_envs.certification"],
    "control": ["latent_envs.control", "latent_envs.plotting"],
    "bounds": ["latent_envs.bounds"],
    "prover": ["latent_envs.prover"],
}


def public_names():
    """Yield the page, the dotted name and the object of each public class and function."""
    seen = set()
    for page, packages in PAGES.items():
        for package in map(importlib.import_module, packages):
            for name in package.__all__:
                found = getattr(package, name)
                if (inspect.isclass(found) or inspect.isfunction(found)) and found not in seen:
                    seen.add(found)
                    yield page, f"{package.__name__}.{name}", found


def own_methods(cls):
    """The public methods that a class adds. An override is described where it was introduced."""
    public = {found for _, _, found in public_names()} - {cls}
    shown = [base for base in cls.__mro__ if base in public or not is_ours(base)]
    members = inspect.getmembers(cls, inspect.isfunction)
    members += inspect.getmembers(cls, inspect.ismethod)
    return {
        name: method
        for name, method in members
        if (name == "__call__" or not name.startswith("_"))
        and is_ours(method)
        and not any(name in {*dir(base), *inspect.get_annotations(base)} for base in shown)
    }


def is_ours(item):
    return str(getattr(item, "__module__", "")).startswith("latent_envs")
