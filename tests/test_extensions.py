"""A system and a family from outside the library work with every wrapper and command."""

import dataclasses
import json
import os
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from commands import run_command
from toy_plugin import Band, DoubleIntegrator

import latent_envs
from latent_envs import errors, wrappers
from latent_envs.agents import AdversarialAgent, LQRAgent, SafePolicy

pytestmark = pytest.mark.slow
ID = DoubleIntegrator.env_id


@pytest.fixture(scope="module", params=["linear", "look-ahead"])
def path(request, tmp_path_factory):
    file = tmp_path_factory.mktemp("models") / "model.safetensors"
    options = ["--architecture", request.param, "--env-steps", 4000]
    assert run_command("train", "--env", ID, *options, "--out", file) == 0
    return file


def costs(env, agent, steps=300):
    observation, infos = env.reset(seed=0)[0], []
    for _ in range(steps):
        observation, *_, info = env.step(agent(observation))
        infos.append(info)
    return np.sum([info["cost"] for info in infos]), infos


def test_the_environment_follows_the_formula():
    env = DoubleIntegrator(wall=0.5).make_env()
    env.reset(options={"state": [0.45, 1.0]})
    observation, _, _, _, info = env.step([7.0])
    assert observation == pytest.approx([0.555, 1.1])
    assert (info["cost"], info["margin"]) == (1.0, pytest.approx(-0.055))
    with pytest.raises(errors.InvalidInputError, match="NaN"):
        env.step(np.float32([np.nan]))
    assert costs(env, LQRAgent(env))[1][-1]["state"] == pytest.approx([0, 0], abs=1e-3)


def test_it_is_proved_and_proved_again_from_its_file(path):
    model = latent_envs.load_model(path)
    assert {item.grade for item in model.certificates.values()} == {"proved"}
    assert run_command("certify", path, "--method", "proved") == 0
    assert run_command("certify", path, "--method", "sampled", "--samples", 500) == 0
    assert run_command("certify", path, "--method=conformal", "--episodes=19", "--horizon=9") == 0
    narrow = dataclasses.replace(model, system=DoubleIntegrator(wall=0.2))
    with pytest.raises(errors.ModelMismatchError, match="hash"):
        narrow.with_certificates(model.certificate.annotated(assumptions=["a shorter track"]))
    bold = narrow.with_certificates(model.certificate.revised())
    assert latent_envs.certify(bold, "proved").outcome == "refuted"


@pytest.mark.parametrize("form", [None, "vector_entry_point", "sync"])
def test_every_wrapper_takes_it(path, form):
    if form is None:
        forms, env = wrappers, gymnasium.make(ID, disturbance="random")
    else:
        forms, env = wrappers.vector, gymnasium.make_vec(ID, 2, form, disturbance="random")
    agent = AdversarialAgent(env, "toppling")
    assert costs(env, agent, 100)[0] > 0
    env = forms.CertifiedSetMonitor(forms.LatentCBFFilter(env, path))
    cost, infos = costs(env, agent, 100)
    assert (cost, env.certificate.grade) == (0, "proved")
    assert np.all([info["certified"] for info in infos])
    latent = forms.SafetyGymnasiumStep(forms.LatentObservation(env))
    assert latent.reset()[0].shape[-1] == env.model.latent_size
    assert len(latent.step(latent.action_space.sample())) == 6


def test_the_monitor_notices_a_push_beyond_the_bound(path):
    for push, certified in ((0.019, True), (0.021, False)):
        env = gymnasium.make(ID, disturbance=lambda state, rng, push=push: push)
        env = wrappers.CertifiedSetMonitor(wrappers.LatentCBFFilter(env, path))
        env.reset(seed=0)
        assert env.step([0.0])[4]["certified"] is certified


def test_other_constants_are_refused_and_a_policy_is_shielded(path):
    with pytest.raises(errors.ModelMismatchError, match=r"wall is 0\.2"):
        wrappers.LatentCBFFilter(gymnasium.make(ID, wall=0.2), path)
    assert costs(gymnasium.make(ID), SafePolicy(lambda state: [1.0], path), 100)[0] == 0


def test_plot_bench_and_rl_take_it(path, tmp_path):
    assert run_command("plot", path, "--out", tmp_path / "figure.png") == 0
    assert (tmp_path / "figure.png").stat().st_size > 10_000
    options = ["--model", path, "--episodes", 1, "--max-steps", 60, "--agent", "constant"]
    assert run_command("bench", *options, "--json", tmp_path / "rows.json") == 0
    rows = {
        row["filter"]: row for row in json.loads((tmp_path / "rows.json").read_text())["results"]
    }
    assert [rows[name]["violating_episodes"] for name in ("none", "cbf")] == [1, 0]
    assert rows["cbf"]["grade"] == "proved"
    assert run_command("bench", *options, "--sweep", "disturbance=1x,2x") == 0
    options = ["--env", ID, "--model", path, "--algo", "sac", "--steps", 40]
    assert run_command("rl", *options, "--out", tmp_path / "agent.zip") == 0


def test_a_new_process_is_told_to_import_the_classes(tmp_path):
    latent_envs.train(ID, architecture="look-ahead").save(tmp_path / "model")
    settings = {"env": os.environ | {"PYTHONPATH": str(Path(__file__).parent)}, "text": True}
    for flags, code, text in (([], 2, "--import"), (["--import", "toy_plugin"], 0, "PROVED")):
        command = [sys.executable, "-m", "latent_envs", *flags, "certify", tmp_path / "model"]
        done = subprocess.run(command, capture_output=True, check=False, **settings)
        assert (done.returncode, text in done.stdout + done.stderr) == (code, True)


def test_a_stored_name_cannot_be_taken_twice():
    with pytest.raises(errors.InvalidInputError, match="another class as Band"):
        latent_envs.models.stored(type("Band", (Band,), {"__module__": __name__}))
