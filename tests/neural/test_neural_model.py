"""The NumPy model against torch, and the six losses against plain loops."""

import dataclasses
import subprocess
import sys

import numpy as np
import pytest
import torch

from latent_envs import load_model
from latent_envs.errors import InvalidInputError
from latent_envs.families.neural.learning.fit import fit_networks
from latent_envs.families.neural.learning.losses import six_losses
from latent_envs.families.neural.learning.networks import LatentNetworks
from latent_envs.families.neural.learning.options import NeuralOptions
from latent_envs.families.neural.learning.start import linear_start
from latent_envs.families.neural.learning.windows import Windows, drift_steps, random_runs
from latent_envs.families.neural.model import Network
from latent_envs.systems import Cartpole

RNG = np.random.default_rng(0)
STATES, ACTIONS = RNG.uniform(-0.3, 0.3, (50, 4)), RNG.uniform(-3, 3, (50, 1))
NO_HIDDEN = NeuralOptions(encoder_hidden=0, decoder_hidden=0, dynamics_hidden=0)


def in_torch(network):
    layers = []
    for weight, bias in zip(network.weights, network.biases, strict=True):
        linear = torch.nn.Linear(*weight.shape[::-1], dtype=torch.float64)
        linear.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
        layers += [linear, torch.nn.Tanh()]
    return torch.nn.Sequential(*layers[:-1])


def bent_networks():
    rng = np.random.default_rng(1)
    networks = LatentNetworks(load_model("cartpole-3d"), np.ones(4), NeuralOptions(), rng).double()
    for parameter in networks.parameters():
        parameter.data += torch.tensor(rng.normal(0.0, 0.1, parameter.shape))
    networks.centre()
    return networks


def assert_agree(networks, model, tolerance):
    latents = networks.encoder(torch.tensor(STATES))
    pairs = [
        (latents, model.encode(STATES)),
        (networks.step(latents, torch.tensor(ACTIONS)), model.predict(STATES, ACTIONS)),
        (networks.decoder(latents), model.decode(model.encode(STATES))),
    ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours.detach(), theirs, atol=tolerance, rtol=0)


def test_export_agrees_with_the_torch_networks():
    networks = bent_networks()
    model = networks.export()
    assert_agree(networks, model, 1e-11)
    slope = model.encoder.jacobian(np.zeros((1, 4)))[0]
    np.testing.assert_allclose(networks.encoder.slope_at_zero().detach(), slope, atol=1e-11)


def test_a_linear_model_agrees_with_networks_that_have_no_hidden_layer():
    model = load_model("cartpole-3d")
    networks = LatentNetworks(model, np.ones(4), NO_HIDDEN, np.random.default_rng(0))
    assert len(networks.export().encoder.weights) == 1
    assert_agree(networks.double(), model, 1e-5)


def test_the_shipped_model_agrees_with_its_weights_in_torch():
    model = load_model("cartpole-2d")
    function = model.certificate.function
    encoder = in_torch(model.encoder)
    z = encoder(torch.tensor(STATES)) - encoder(torch.zeros(4, dtype=torch.float64))
    following = (in_torch(model.dynamics)(z).view(-1, 2, 2) @ z[..., None])[..., 0]
    following = following + in_torch(model.inputs)(z) * torch.tensor(ACTIONS)
    values = in_torch(function.network)(z)[:, 0] ** 2 + 0.1 * (z**2).sum(1)
    for theirs, ours in [
        (following, model.predict(STATES, ACTIONS)),
        (in_torch(model.decoder)(z), model.decode(model.encode(STATES))),
        (values, model.certificate.value(STATES)),
        (torch.autograd.grad(values.sum(), z)[0], function.gradient(model.encode(STATES))),
    ]:
        np.testing.assert_allclose(ours, theirs.detach(), atol=1e-11)


def test_the_shipped_model_has_the_papers_architecture_and_rests_at_zero():
    model = load_model("cartpole-2d")
    for network in (model.encoder, model.decoder, model.dynamics, model.inputs):
        assert [len(weight) for weight in network.weights[:-1]] == [64]
    assert [len(weight) for weight in model.certificate.function.network.weights] == [256, 256, 1]
    assert model.recipe["command"].startswith("latent-envs train")
    assert not model.encode(np.zeros((7, 4))).any()
    assert not model.predict(np.zeros(4), [0.0]).any()
    assert model.certificate.value(np.zeros(4)) == 0.0


@pytest.mark.slow
def test_the_shipped_model_runs_without_torch():
    code = (
        "import sys; sys.modules['torch'] = None; import latent_envs; "
        "print(latent_envs.SafetyFilter('cartpole-2d', 'lyapunov')([0, 0, 0.05, 0], [-3]).status)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout.strip() == "corrected", result.stderr


def test_malformed_networks_are_refused():
    model = load_model("cartpole-2d")
    with pytest.raises(InvalidInputError, match="NaN"):
        Network((np.array([[np.nan]]),), (np.zeros(1),))
    with pytest.raises(InvalidInputError, match="shape"):
        Network((np.ones((3, 2)), np.ones((1, 4))), (np.zeros(3), np.zeros(1)))
    with pytest.raises(InvalidInputError, match="inputs network must map 2 values to 2"):
        dataclasses.replace(model, inputs=model.dynamics)
    biased = Network((np.ones((1, 2)),), (np.ones(1),))
    with pytest.raises(InvalidInputError, match="has a bias"):
        dataclasses.replace(model.certificate.function, network=biased)


def test_six_losses_equal_their_definitions():
    networks = bent_networks()
    model, path, actions = (
        networks.export(),
        STATES[:12].reshape(3, 4, 4),
        ACTIONS[:9].reshape(3, 3, 1),
    )
    forward = backward = 0.0
    for states, held in zip(path, actions, strict=True):
        for first in range(3):
            z = model.encode(states[[first]])
            for step in range(first, 3):
                z = model.step_rows(z, held[[step]])
                forward += np.sum((z - model.encode(states[step + 1])) ** 2) / 3
                backward += np.sum((model.decode(z) - states[step + 1]) ** 2) / 3
    z = model.encode(STATES)
    batches = [(torch.tensor(path), torch.tensor(actions))]
    losses = six_losses(networks, batches, torch.tensor(STATES))
    assert {name: loss.item() for name, loss in losses.items()} == {
        "forward": pytest.approx(forward),
        "backward": pytest.approx(backward),
        "left_inverse": pytest.approx(np.sum((model.decode(z) - STATES) ** 2) / 50),
        "right_inverse": pytest.approx(np.sum((model.encode(model.decode(z)) - z) ** 2) / 50),
        "origin": pytest.approx(0.0, abs=1e-12),
        "isotropy": pytest.approx(np.linalg.norm(np.eye(3) - z.T @ z / 50), abs=0.01),
    }


def test_both_data_sets_follow_the_recipe():
    system = Cartpole()
    runs = random_runs(system, 3**5, np.random.default_rng(0))
    firsts = np.hstack([runs.states[:, 0] / 0.1, runs.actions[:, 0] / 3])
    assert runs.states.shape == (3**5, 16, 4)
    assert len(np.unique(firsts, axis=0)) == 3**5
    assert set(firsts.ravel()) == {-1.0, 0.0, 1.0}
    np.testing.assert_allclose(runs.states[:, 1:], system.step(runs.states[:, :-1], runs.actions))
    drift = drift_steps(system, runs)
    assert len(drift) == 16 * len(runs)
    np.testing.assert_allclose(drift.states[:, 1], system.step(runs.all_states, np.zeros((1,))))
    strong = random_runs(Cartpole(max_force=30.0), 3**5, np.random.default_rng(0))
    assert len(strong) < 3**5
    assert np.abs(strong.states[..., 2]).max() < np.pi / 2


@pytest.mark.slow
def test_the_fit_needs_only_runs_and_learns_what_is_not_linear():
    rng = np.random.default_rng(0)
    actions, path = rng.uniform(-1, 1, (200, 3, 1)), [rng.uniform(-1, 1, (200, 1))]
    for step in range(3):
        path.append(0.9 * path[-1] + (0.2 + 0.1 * path[-1]) * actions[:, step])
    runs = Windows(np.stack(path, axis=1), actions)
    options = dataclasses.replace(NO_HIDDEN, latent_dim=1, dynamics_hidden=8, steps=300)
    start = linear_start(runs, 1, -np.ones(1), np.ones(1))
    networks = LatentNetworks(start, np.ones(1), options, rng)
    fit_networks(networks, [runs], options, rng)
    step = (path[0], actions[:, 0], path[1])
    assert networks.export().conjugacy_error(*step).max() < start.conjugacy_error(*step).max() / 3
