"""``observation="pixels"``."""

import gymnasium
import numpy as np
import pytest
from rails import MODES

from latent_envs.agents import AdversarialAgent
from latent_envs.envs import pixels
from latent_envs.errors import InvalidInputError
from latent_envs.wrappers import CertifiedSetMonitor, LatentCBFFilter

IDS = [f"Latent{name}-v0" for name in ("Cartpole", "TwoCar", "Dubins", "Navigation", "Quadrotor")]


def test_a_disc_has_its_area_and_its_centre_to_a_fraction_of_a_pixel():
    centres = np.array([0.3 + 0.1j, 0.305 - 0.6j])
    ink = 1.0 - pixels.paint([pixels.disc(centres, 0.2, pixels.BLACK)], 2)[..., 0] / 255.0
    assert ink.sum(axis=(1, 2)) == pytest.approx(np.pi * (0.2 * 32) ** 2, rel=0.01)
    axis = (np.arange(64) + 0.5) / 32.0 - 1.0
    found = (ink * (axis - 1j * axis[:, None])).sum(axis=(1, 2)) / ink.sum(axis=(1, 2))
    assert found == pytest.approx(centres, abs=1e-3)
    far = np.array([1e300, -1e300j, np.nan, np.inf])
    assert (pixels.paint([pixels.disc(far, 0.2, pixels.BLACK)], 4) == 255).all()


@pytest.mark.parametrize("env_id", IDS)
def test_only_the_observation_changes(env_id):
    env, plain = gymnasium.make(env_id, observation="pixels"), gymnasium.make(env_id)
    first, action = env.reset(seed=0)[0], 0.1 * env.action_space.high
    plain.reset(seed=0)
    for _ in range(5):
        (picture, reward, *_, info), expected = env.step(action), plain.step(action)
        assert env.observation_space.contains(picture)
        assert reward == expected[1]
        assert np.array_equal(info["state"], expected[-1]["state"])
    assert (picture.shape, picture.dtype) == ((64, 64, 3), np.uint8)
    assert (picture != first).any()


@pytest.mark.parametrize("mode", MODES[:2])
def test_the_vector_form_gives_the_single_pictures(mode):
    given = {"observation": "pixels", "sensor_error": 0.1, "max_episode_steps": 2}
    forms = [
        gymnasium.make_vec(IDS[2], 2, autoreset_mode=mode, **given),
        gymnasium.make_vec(IDS[2], 2, "sync", {"autoreset_mode": mode}, **given),
    ]
    assert np.array_equal(*(envs.reset(seed=[1, 2])[0] for envs in forms))
    for _ in range(4):
        steps = [envs.step(np.ones((2, 1), np.float32)) for envs in forms]
        assert np.array_equal(*(step[0] for step in steps))
        assert np.array_equal(*(list(step[-1].get("final_obs", ())) for step in steps))


def test_the_picture_shows_what_was_measured():
    picture, info = gymnasium.make(IDS[2], observation="pixels", sensor_error=0.2).reset(seed=0)
    exact = gymnasium.make(IDS[2], observation="pixels")
    assert np.array_equal(picture, exact.reset(options={"state": info["measurement"]})[0])
    assert not np.array_equal(picture, exact.reset(options={"state": info["state"]})[0])


def test_a_filter_that_reads_info_keeps_its_proof():
    env = gymnasium.make(IDS[1], observation="pixels", sensor_error=0.05, delay=1)
    env = CertifiedSetMonitor(LatentCBFFilter(env))
    env.reset(seed=0)
    assert env.certificate.grade == "proved"
    assert env.step([5.0, -5.0, 0.0])[-1]["certified"]


def test_what_cannot_work_is_named():
    with pytest.raises(InvalidInputError, match="observation must be one of"):
        gymnasium.make(IDS[0], observation="rgb")
    with pytest.raises(InvalidInputError, match="takes no sensor_error"):
        gymnasium.make(IDS[3], observation="pixels", sensor_error=0.1)
    with pytest.raises(InvalidInputError, match="attack must be one of"):
        AdversarialAgent(gymnasium.make(IDS[0], observation="pixels"), "toppling")
