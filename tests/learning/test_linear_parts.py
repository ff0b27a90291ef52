import dataclasses

import numpy as np
import pytest

import latent_envs
from latent_envs.errors import TrainingError
from latent_envs.families.linear.learning import ellipsoid, enlarge, widen
from latent_envs.families.linear.learning.invariant import ErrorSet, Invariance
from latent_envs.models import LinearModel

SCALAR = LinearModel(
    action_low=np.float32([-1]),
    action_high=np.float32([1]),
    operating_state=[0],
    operating_action=[0],
    gain=[[0]],
    encoder=[[1]],
    decoder=[[1]],
    dynamics=[[1.5]],
    inputs=[[1]],
)


def test_the_invariant_interval_of_a_scalar_system():
    # With u = −z, z⁺ = z/2 + e. The input limit ends the set at 0.999, and errors take 0.1.
    errors = ErrorSet(np.array([[0.1], [-0.1]]), 0.0)
    barrier = Invariance(SCALAR, np.array([[0.5], [-2.0]]), errors).barrier(np.array([[1.0]]))
    order = barrier.normals[:, 0].argsort()
    assert 1 / barrier.normals[order, 0] == pytest.approx([-0.5, 0.999])
    assert barrier.margins[order] == pytest.approx([0.1 / 0.5, 0.1 / 0.999])


def test_no_set_survives_errors_beyond_the_input():
    errors = ErrorSet(np.array([[0.6], [-0.6]]), 0.0)
    with pytest.raises(TrainingError, match="too large"):
        Invariance(SCALAR, np.array([[0.5], [-0.5]]), errors).barrier(np.array([[1.0]]))


@pytest.mark.slow
def test_training_ends_in_a_proof_that_the_provers_counterexamples_shaped(monkeypatch, tmp_path):
    monkeypatch.setattr(enlarge, "_WIDENINGS", 1)
    monkeypatch.setattr(widen, "_TRIALS", 200)
    monkeypatch.setattr(ellipsoid, "_RAYS", 300)
    constants = {"pole_mass": 0.08, "max_force": 4.0, "position_limit": 3.0}
    options = {"env_kwargs": constants, "env_steps": 30_000, "checkpoint": tmp_path / "checkpoint"}
    model = latent_envs.train("LatentCartpole-v0", **options)
    assert model.latent_size == 3
    assert model.system == dataclasses.replace(latent_envs.systems.Cartpole(), **constants)
    assert [item.grade for item in model.certificates.values()] == ["proved", "proved"]
    assert model.certificate.details["counterexamples"]["prover"] > 0
    assert model.certificate.details["volume_over_first"] > 1
    assert model.certificates["lyapunov"].details["spectral_radius"] < 1
    assert latent_envs.certify(model, "proved").outcome == "proved"

    monkeypatch.delattr(latent_envs.envs.LatentEnv, "step")
    resumed = latent_envs.train("LatentCartpole-v0", **options)
    for kind, certificate in model.certificates.items():
        assert resumed.certificates[kind].fingerprint == certificate.fingerprint
