"""What a release offers to programs. Run at a release, this writes its record for the tests:

python tests/released_surface.py tests/release/NAME.json
"""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import sys
from pathlib import Path

import gymnasium
import numpy as np
import typer

import latent_envs
from latent_envs import agents, errors, wrappers
from latent_envs.cli import app

FILES = Path(__file__).parent / "models" / "files"
ENVS = ("LatentTwoCar-v0", "LatentCartpole-v0")


def parameters_of(function):
    """[name, kind, default] for each parameter; a default that is no plain value is only noted."""

    def default(item):
        plain = isinstance(item.default, str | int | float | tuple | None)
        return "required" if item.default is item.empty else repr(item.default) if plain else "any"

    try:
        items = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[item.name, item.kind.name, default(item)] for item in items]


def members_of(kind):
    """The public members that the library's own classes give to this one."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("latent_envs")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    found = {name: getattr(kind, name, None) for name in sorted(names) if name[0] != "_"}
    return {
        name: parameters_of(item) if inspect.isfunction(item) else None
        for name, item in found.items()
    }


def entry_of(item):
    entry = {"parameters": parameters_of(item) if callable(item) else None}
    if inspect.isclass(item):
        bases = [base.__name__ for base in item.__mro__ if base.__module__ == "builtins"]
        entry |= {"members": members_of(item), "built_in_bases": bases}
    return entry


def public_names():
    packages = [
        found.name
        for place in ("latent_envs", "latent_envs.wrappers")
        for found in pkgutil.iter_modules(sys.modules[place].__path__, f"{place}.")
        if found.ispkg and found.name != "latent_envs.latent_envs"
    ]
    modules = [importlib.import_module(name) for name in ["latent_envs", *packages]]
    names = {module: getattr(module, "__all__", ()) for module in modules}
    names[errors] = [name for name in vars(errors) if name[0] != "_"]
    return {
        f"{module.__name__}:{name}": entry_of(getattr(module, name))
        for module, listed in names.items()
        for name in listed
    }


def flags():
    return {
        name: {
            flag: repr(item.default)
            for item in command.params
            for flag in (*item.opts, *item.secondary_opts)
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def stacks(module, make):
    cars, pole = ENVS
    yield "cars", make(cars)
    yield "pole", make(pole)
    yield "barrier", module.LatentCBFFilter(make(cars), penalty=0.5)
    yield "lyapunov", module.LatentLyapunovFilter(make(pole), "cartpole-3d")
    yield "monitor", module.CertifiedSetMonitor(module.LatentCBFFilter(make(pole)))
    yield "latent", module.LatentObservation(make(pole))
    yield "velocity", module.PlanarVelocity(module.LatentCBFFilter(make(cars)))
    yield "planar", module.PlanarObservation(make(cars))
    yield "six values", module.SafetyGymnasiumStep(make(cars))


def all_stacks():
    batched = stacks(wrappers.vector, lambda env_id: gymnasium.make_vec(env_id, 2))
    return dict(stacks(wrappers, gymnasium.make)) | {f"vector {key}": env for key, env in batched}


def info_keys(env):
    started = env.reset(seed=0)[1]
    return {"reset": sorted(started), "step": sorted(env.step(env.action_space.high / 9)[-1])}


def instances():
    cars, pole = map(gymnasium.make, ENVS)
    made = [
        cars.unwrapped,
        pole.unwrapped,
        latent_envs.SafetyFilter("two-car"),
        latent_envs.load_model("cartpole-3d").origin,
        agents.LQRAgent(pole),
        agents.LatentLQRAgent(pole),
        agents.SafePolicy(agents.RandomAgent(cars), "two-car"),
    ]
    return all_stacks() | {type(item).__name__: item for item in made}


def filtered(name, kind):
    """What a stored model's filter does to seeded proposals, near a state that it certifies."""
    model, rng = latent_envs.load_model(FILES / name), np.random.default_rng(0)
    centre = json.loads((FILES / "expected.json").read_text())[name]["state"]
    states = centre + rng.normal(0.0, 0.1, (8, len(centre)))
    proposals = rng.uniform(model.action_low, model.action_high, (8, model.action_size))
    result = latent_envs.SafetyFilter(model, kind)(states, proposals)
    return {"actions": result.action.tolist(), "statuses": result.status.tolist()}


def record():
    singles = dict(stacks(wrappers, gymnasium.make))
    return {
        "names": public_names(),
        "attributes": {
            key: [name for name in vars(item) if name[0] != "_"]
            for key, item in instances().items()
        },
        "flags": flags(),
        "info": {key: info_keys(env) for key, env in all_stacks().items()},
        "specs": {key: json.loads(env.spec.to_json()) for key, env in singles.items()},
        "actions": {
            name: {kind: filtered(name, kind) for kind in expected["certificates"]}
            for name, expected in json.loads((FILES / "expected.json").read_text()).items()
        },
    }


if __name__ == "__main__":
    # One entry a line keeps the file small, and its differences readable.
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(item)}" for key, item in entries.items())
        + "\n}"
        for part, entries in record().items()
    ]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(parts) + "\n}\n")
