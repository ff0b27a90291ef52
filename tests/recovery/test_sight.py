"""Pictures and users' encoders."""

import dataclasses
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from commands import run_command
from corridors import Corridor
from gymnasium.vector import AutoresetMode
from slides import Slide, random_model, random_sight

import latent_envs
from latent_envs import SafetyFilter, agents, wrappers
from latent_envs.errors import InvalidInputError, ModelMismatchError
from latent_envs.families.recovery.camera import Camera
from latent_envs.families.recovery.learning.readout import Course, fit_readout, wanted_signals
from latent_envs.families.recovery.sight import Sight
from latent_envs.families.recovery.user_encoder import UserEncoder
from latent_envs.models import grading
from latent_envs.plotting import draw_model
from latent_envs.spaces import leaves_of
from latent_envs.tasks.origin import Origin
from latent_envs.tasks.safety import Safety

START = ([], [])


@pytest.mark.parametrize("order", ["C", "F"])
def test_every_form_of_a_picture_shrinks_to_its_block_means(order):
    picture = np.random.default_rng(0).integers(0, 256, (131, 260, 3), np.uint8)
    means = picture[:129, :258].reshape(43, 3, 86, 3, 3).mean(axis=(1, 3)) / 255
    forms = [
        (picture, means),
        (picture.transpose(2, 0, 1), means),
        (picture[..., 0], means[..., :1]),
    ]
    for shown, wanted in forms:
        small = Camera.of((), shown.shape).read(np.array(shown, order=order))
        np.testing.assert_allclose(small, wanted, atol=1e-6)


def test_the_exported_convolutions_are_those_that_were_trained():
    from latent_envs.families.recovery.learning.convolving import ConvolutionFit

    rng = np.random.default_rng(0)
    frames, course = rng.random((9, 25, 31, 3), np.float32), Course(np.zeros(9), np.zeros(9, bool))
    fit = ConvolutionFit(frames)
    before = fit.features()
    fit.run(rng.normal(size=(9, 2)), course, 25, rng)
    assert abs(fit.features() - before).max() > 1e-3
    np.testing.assert_allclose(list(map(fit.export(), frames)), fit.features(), atol=1e-5)


def test_the_readout_finds_a_quick_coordinate_behind_the_powers_of_a_slow_one():
    rng, times = np.random.default_rng(0), np.arange(3000)
    slow, quick = np.sin(0.01 * times), np.sin(0.31 * times)
    signals = np.array([*(np.cos(power * slow + power) for power in range(1, 10)), slow, quick]).T
    features = signals @ rng.normal(size=(11, 30)) + 0.01 * rng.normal(size=(3000, 30))
    course = Course(times // 50, np.zeros(3000, bool))
    readout = fit_readout(features, wanted_signals(features, course, rng), course, rng)
    found = np.c_[features @ readout[:-1], np.vander(slow, 14)]
    assert np.std(found @ np.linalg.lstsq(found, quick, rcond=None)[0] - quick) < 0.05


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda picture: picture / 255.0, "uint8"),
        (lambda picture: picture[:, :20], r"shape \(10, 24, 3\), got shape \(10, 20, 3\)"),
        (lambda picture: picture.transpose(2, 0, 1), "shape"),
    ],
)
def test_another_kind_of_picture_is_refused(spoil, cause):
    shield = SafetyFilter(random_model(random_sight(Slide().observation_space)))
    with pytest.raises(InvalidInputError, match=cause):
        shield(spoil(Slide().reset(seed=0)[0]), [0.0], window=START)


def test_a_stored_model_of_pictures_still_gives_its_value():
    """The file is ``random_model(random_sight(Slide("dict").observation_space))``."""
    path = Path(__file__).parents[1] / "models" / "files" / "pictures-version-2.safetensors"
    certificate = latent_envs.load_model(path).certificate
    seen = Slide("dict").reset(seed=0)[0]
    assert certificate.value(seen, window=START) == pytest.approx(10.02126, abs=1e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"padding": 10**12},
        {"readout": np.zeros((3, 2))},
        {"camera": Camera.of((), (10, 25, 3))},
        {"camera": Camera(keys=(), shape=(10, 24, 3), channels_first=False, block=4)},
        {"camera": None},
    ],
)
def test_a_sight_whose_parts_do_not_fit_is_refused(changes):
    with pytest.raises(InvalidInputError, match="Sight"):
        dataclasses.replace(random_sight(Slide().observation_space), **changes)


def doubled(observation):
    observation *= 2.0
    return [observation[0], 1e3]


def test_a_users_encoder_is_given_again_after_loading(tmp_path):
    leaves, path = leaves_of(Slide("vector").observation_space), tmp_path / "model.safetensors"
    sight = Sight(
        leaves=leaves, examples=(np.array([[0.0], [0.25]]),), answers=[[0, 1e3], [0.5, 1e3]]
    )
    model, seen = random_model(sight.with_encoder(doubled), history=1), np.array([0.1])
    model.save(path)
    again = latent_envs.load_model(path, encoder=doubled)
    assert again.certificate.value(seen) == model.certificate.value([0.2, 1e3])
    assert seen.tolist() == [0.1]
    assert again.certificate.fingerprint == model.certificate.fingerprint
    with pytest.raises(InvalidInputError, match=r"load_model\(path, encoder="):
        wrappers.LatentCBFFilter(Slide("vector"), path)
    with pytest.raises(ModelMismatchError, match="not the encoder"):
        latent_envs.load_model(path, encoder=lambda x: [1.9 * x[0], 1e3])
    with pytest.raises(InvalidInputError, match="takes none"):
        latent_envs.load_model("two-car", encoder=doubled)


@pytest.mark.parametrize("mode", [None, *AutoresetMode])
def test_the_monitor_tests_bounds_on_the_observation_behind_an_encoder(mode):
    leaves = leaves_of(Slide("vector").observation_space)
    blind = Sight(leaves=leaves, examples=(np.zeros((1, 1)),), answers=[[0.0, 0.0]])
    origin = Origin(safety=Safety.parse({0: (-0.25, 0.25)}).to_stored(), constants={})
    model = random_model(blind.with_encoder(lambda x: [0.0, 0.0]), history=1, origin=origin)
    if mode is None:
        env, push = wrappers.CertifiedSetMonitor(Corridor(), model), [1.0]
    else:
        options = {"vector_kwargs": {"autoreset_mode": mode}, "max_episode_steps": 4}
        env, push = gymnasium.make_vec("Corridor-v0", 1, **options), np.ones((1, 1))
        env = wrappers.vector.CertifiedSetMonitor(env, model)
    env.reset(seed=0)
    first, *_, last = (env.step(push)[-1] for _ in range(4))
    assert first["certified"]
    assert not last.get("final_info", last)["certified"]


def test_agents_that_need_no_state_act_on_pictures():
    env = gymnasium.make("LatentCartpole-v0", observation="pixels")
    picture = env.reset(seed=0)[0]
    for kind in (agents.RandomAgent, agents.ConstantAgent, agents.AdversarialAgent):
        assert kind(env)(picture) in env.action_space
        assert kind(env)(np.array([picture] * 3)).shape == (3, 1)
    with pytest.raises(InvalidInputError, match="not pictures"):
        agents.LQRAgent(env)


@pytest.mark.parametrize(
    ("encoder", "cause"),
    [
        (3, "must be a function"),
        (lambda x: x[5], "IndexError"),
        (lambda x: [np.nan], "finite"),
        (lambda x: [], "one or more"),
        (lambda x, rng=np.random.default_rng(0): rng.random(2), "the same ones"),  # noqa: B008
    ],
)
def test_a_bad_encoder_is_named(encoder, cause):
    with pytest.raises(InvalidInputError, match=cause):
        UserEncoder(encoder, np.zeros(1))


def test_a_module_is_frozen_and_gets_a_batch_if_it_needs_one():
    import torch

    module = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Dropout(), torch.nn.Linear(720, 2))
    picture = Slide().reset(seed=0)[0]
    encoder = UserEncoder(module, picture)
    wanted = module.eval()(torch.tensor(picture[None]).float())[0].tolist()
    torch.nn.init.zeros_(module[2].weight)
    assert encoder(picture) == pytest.approx(wanted)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    path = tmp_path_factory.mktemp("sight") / "slide.safetensors"
    latent_envs.train("Slide-v0", env_kwargs={"form": "first"}, history=2, effort=0.01).save(path)
    return path


@pytest.mark.slow
def test_a_filter_learned_from_pictures_holds_without_torch(trained):
    code = f"""
import sys, gymnasium, slides
from latent_envs.wrappers import LatentCBFFilter
env = LatentCBFFilter(gymnasium.make("Slide-v0", form="first"), {str(trained)!r})
for seed in range(6):
    env.reset(seed=seed)
    assert not any(env.step([(-1) ** seed])[-1]["cost"] for _ in range(30))
env.reset(seed=0)
assert not any(env.step([0.0])[-1]["intervened"] for _ in range(30))
assert "torch" not in sys.modules
"""
    subprocess.run(
        [sys.executable, "-c", f"import sys; sys.path[:0] = {sys.path}{code}"], check=True
    )
    # So short a training may keep an unsafe state, which would refute it before any episode.
    model = grading.restamped(latent_envs.load_model(trained), unsafe_state=None)
    assert latent_envs.certify(model, "conformal", episodes=20).certificate.conformal.episodes == 20
    assert run_command("bench", "--model", trained, "--episodes", 1, "--jobs", 1) == 0
    assert len(draw_model(trained).axes) == 9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::latent_envs.errors.CertificateExitWarning")
@pytest.mark.parametrize("level", [0, 255, None])
def test_the_monitor_flags_a_covered_lens_and_inverted_colours(trained, level):
    env = gymnasium.make("Slide-v0", form="first")
    env = wrappers.CertifiedSetMonitor(wrappers.LatentCBFFilter(env, trained))
    env.reset(seed=0)
    assert all(env.step([0.0])[-1]["certified"] for _ in range(5))
    picture = env.unwrapped.shown
    env.unwrapped._seen = lambda: 255 - picture if level is None else np.full_like(picture, level)
    assert not any(env.step([0.0])[-1]["certified"] for _ in range(5))


@pytest.mark.slow
def test_an_encoder_that_hides_the_danger_earns_no_grade(monkeypatch):
    """It sees the bar's place only on the left, and its features are as long as an observation."""
    monkeypatch.setattr("latent_envs.families.recovery.learning.trial._MOST_UNSAFE", 1.0)
    monkeypatch.setattr("latent_envs.families.recovery.learning.fitting._ROUNDS", 1)
    with pytest.warns(UserWarning, match="unsafe steps looked safe"):
        model = latent_envs.train(Slide("vector"), encoder=lambda x: x.clip(max=0), effort=0.001)
    assert model.certificate.grade == "assumed"
    assert "unsafe steps looked safe" in " ".join(model.certificate.assumptions)
    for safe in (None, "cost"):
        verdict = latent_envs.certify(model, "conformal", env=Slide("vector"), safe=safe)
        assert verdict.outcome == "refuted"
    with pytest.raises(ModelMismatchError, match="not the encoder"):
        model.with_encoder(lambda x: x.clip(-0.3, 0))
    assert model.encode([0.4]).tolist() == model.encode([0.0]).tolist()


@pytest.mark.slow
def test_a_checkpoint_is_for_one_sensor_error(tmp_path):
    system = latent_envs.System.from_equations(
        lambda x, u: [u[0]],
        dt=0.1,
        action_space=Slide().action_space,
        safe={0: (-1, 1)},
        starts=([0], [0.1]),
    )

    def stop(line):
        if line.startswith("training the backup"):
            raise KeyboardInterrupt

    options = {"history": 2, "effort": 0.001, "checkpoint": tmp_path / "file", "report": stop}
    with pytest.raises(KeyboardInterrupt):
        latent_envs.train(system.with_sensing(sensor_error=0.01), **options)
    with pytest.raises(InvalidInputError, match="sensing was"):
        latent_envs.train(system.with_sensing(sensor_error=0.02), **options)
