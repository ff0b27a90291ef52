"""Equations in files are checked as they are read, before any hash is compared."""

import json

import numpy as np
import pytest
from equation_systems import SYSTEMS
from function_models import integrator, wall
from safetensors import safe_open
from safetensors.numpy import save_file

from latent_envs import SafetyFilter, System, load_model
from latent_envs.errors import ModelFileError, TracingError

CHAIN = [["sin", index + 9] for index in range(2001)]


def edited(model, path, key, edit):
    model.save(path)
    with safe_open(path, "np") as file:
        metadata, tensors = file.metadata(), {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    data = json.loads(metadata[key])
    edit(data)
    save_file(tensors, path, metadata | {key: json.dumps(data)})
    return path


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"nodes": [["__import__", 0]]}, "known operation"),
        ({"nodes": [["sin", 10]]}, "earlier values"),
        ({"nodes": [["sin", -1]]}, "earlier values"),
        ({"nodes": [["sin", True]]}, "earlier values"),
        ({"nodes": [["add", 0]]}, "known operation"),
        ({"nodes": [["number", float("inf")]]}, "finite number"),
        ({"nodes": [["number", "1.0"]]}, "finite number"),
        ({"nodes": [[["sin"], 0]]}, "known operation"),
        ({"nodes": "__import__('os')"}, "nodes and outputs"),
        ({"outputs": [10**9] * 6}, "not one of its values"),
        ({"outputs": [0] * 5}, "5 finite numbers"),
        ({"inputs": 10**400}, "count of inputs"),
        ({"inputs": 7, "nodes": [], "outputs": [0] * 6}, "takes 7 values"),
        ({"nodes": [["sin", 0]] * 20_001}, "the limit is 20,000"),
        ({"nodes": CHAIN}, "2,001 operations deep"),
        ({"nodes": [["sin", 0]] * 19_000}, "the limits are 256 and 100,000"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_hostile_equation_is_refused(tmp_path, changes, message):
    def edit(model):
        model["fields"]["system"]["fields"]["graph"]["fields"].update(changes)

    with pytest.raises(ModelFileError, match=message):
        load_model(edited(load_model("quadrotor"), tmp_path / "model.safetensors", "model", edit))


@pytest.mark.parametrize(
    "changes",
    [{"substeps": 10**9}, {"dt": 10**400}, {"time": []}, {"safe_low": [float("nan")] * 6}],
    ids=lambda value: str(value)[:20],
)
def test_a_hostile_constant_is_refused(tmp_path, changes):
    def edit(model):
        model["fields"]["system"]["fields"].update(changes)

    with pytest.raises(ModelFileError):
        load_model(edited(load_model("quadrotor"), tmp_path / "model.safetensors", "model", edit))


def test_a_barrier_whose_slopes_would_take_too_long_is_refused(tmp_path):
    def edit(certificates):
        graph = certificates["mapping"]["barrier"]["fields"]["function"]["fields"]["graph"]
        graph["fields"].update(inputs=1000, nodes=[["sin", 0]] * 1000)

    model = integrator(wall, example_state=[0.0])
    with pytest.raises(ModelFileError, match="the limit is 100,000"):
        load_model(edited(model, tmp_path / "model.safetensors", "certificates", edit))


def deep(value):
    for _ in range(2001):
        value = np.sin(value)
    return value


def test_the_limits_stop_equations_and_leave_functions_untraced():
    with pytest.raises(TracingError, match="deep"):
        System.from_equations(**SYSTEMS["pendulum"] | {"equations": lambda x, u, d: deep(x)})
    model = integrator(lambda z: wall(z) + 1e-12 * deep(z[0]))
    assert "the limit is 2,000" in model.untraced
    assert SafetyFilter(model)([0.9], [1.0]).action == pytest.approx([0.1], abs=1e-6)
