"""Small trainings from end to end."""

import dataclasses

import numpy as np
import pytest

from latent_envs import certify, load_model
from latent_envs.errors import InvalidInputError, TrainingError
from latent_envs.families.neural.learning import training
from latent_envs.families.neural.learning.options import NeuralOptions
from latent_envs.families.neural.learning.training import train_neural
from latent_envs.systems import Cartpole

pytestmark = pytest.mark.slow

TINY = NeuralOptions(
    encoder_hidden=8,
    decoder_hidden=8,
    dynamics_hidden=8,
    lyapunov_hidden=16,
    steps=8,
    lyapunov_steps=150,
    runs=400,
    samples=2000,
    settling_steps=100,
)


def radius_by_differences(model):
    probes = 1e-6 * np.eye(4)
    closed = model.system.step(probes, model.control_rows(model.encode(probes))) / 1e-6
    return np.abs(np.linalg.eigvals(closed)).max()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("neural") / "checkpoint"
    return train_neural(Cartpole(), TINY, seed=3, checkpoint=path), path


def test_training_makes_the_cart_return_and_earns_its_certificate(tmp_path):
    options = dataclasses.replace(TINY, steps=200, settling_steps=1500)
    train_neural(Cartpole(), options, seed=1).save(tmp_path / "model")
    model = load_model(tmp_path / "model")
    assert model.certificate.grade == "sampled"
    assert certify(model, "sampled", samples=5000).outcome == "holds"
    assert radius_by_differences(model) < 0.9995
    assert model.certificate.details["spectral_radius"] == pytest.approx(
        radius_by_differences(model)
    )


def test_an_interrupted_training_resumes_to_the_same_model(finished, tmp_path, monkeypatch):
    fit, rounds = training.fit_networks, []

    def interrupted(*arguments, steps, **options):
        fit(*arguments, steps=steps, **options)
        rounds.append(steps.start)
        if len(rounds) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(training, "fit_networks", interrupted)
    with pytest.raises(KeyboardInterrupt):
        train_neural(Cartpole(), TINY, seed=3, checkpoint=tmp_path / "checkpoint")
    resumed = train_neural(Cartpole(), TINY, seed=3, checkpoint=tmp_path / "checkpoint")
    assert rounds == [0, 2, 4, 4, 6]
    assert resumed.certificate.fingerprint == finished[0].certificate.fingerprint


def test_a_finished_checkpoint_gives_the_same_model(finished):
    again = train_neural(Cartpole(), TINY, seed=3, checkpoint=finished[1])
    assert again.certificate.fingerprint == finished[0].certificate.fingerprint


@pytest.mark.parametrize(
    ("system", "changes", "seed", "cause"),
    [
        (Cartpole(), {}, 4, "seed was 3 and is now 4"),
        (Cartpole(), {"forward_weight": 2.0}, 3, "forward_weight was 5.0 and is now 2.0"),
        (Cartpole(pole_mass=0.06), {}, 3, "pole_mass was 0.05"),
    ],
)
def test_a_checkpoint_of_other_settings_is_refused_and_kept(finished, system, changes, seed, cause):
    before = finished[1].read_bytes()
    with pytest.raises(InvalidInputError, match=cause):
        train_neural(
            system, dataclasses.replace(TINY, **changes), seed=seed, checkpoint=finished[1]
        )
    assert finished[1].read_bytes() == before


def test_a_damaged_or_foreign_checkpoint_is_refused(finished, tmp_path):
    path = tmp_path / "checkpoint"
    path.write_bytes(finished[1].read_bytes()[:-9])
    with pytest.raises(InvalidInputError, match="cut off"):
        train_neural(Cartpole(), TINY, seed=3, checkpoint=path)
    finished[0].save(path)
    with pytest.raises(InvalidInputError, match="not a checkpoint"):
        train_neural(Cartpole(), TINY, seed=3, checkpoint=path)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"latent_box": 5.0}, "latent box 5 is infeasible"),
        ({"latent_box": 0.02, "state_box": 0.01}, "does not balance|vacuous"),
        ({"lyapunov_hidden": 1, "lyapunov_steps": 1}, "V does not fall|vacuous"),
    ],
)
def test_a_failed_training_names_its_cause(changes, cause):
    with pytest.raises(TrainingError, match=cause):
        train_neural(Cartpole(), dataclasses.replace(TINY, **changes), seed=0)


@pytest.mark.parametrize(
    "changes",
    [
        {"latent_dim": 0},
        {"latent_dim": 5},
        {"steps": 2.5},
        {"forward_weight": -1.0},
        {"state_box": float("nan")},
        {"encoder_hidden": 3},
    ],
)
def test_bad_options_are_refused(changes):
    with pytest.raises(InvalidInputError, match=f"{next(iter(changes))}|hidden units"):
        train_neural(Cartpole(), dataclasses.replace(TINY, **changes), seed=0)
