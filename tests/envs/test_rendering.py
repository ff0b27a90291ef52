import copy

import gymnasium
import numpy as np
import pygame
import pytest

from latent_envs.envs.canvas import BLUE, SAFE, UNSAFE

STATES = {
    "LatentCartpole-v0": ([1.0, 0, 0.2, 0], [3.0, 0, 0.2, 0]),
    "LatentTwoCar-v0": ([9.0, 2, 0, -3, 1, 0], [-1.0, 2, 0, -3, 1, 0]),
}
pytestmark = pytest.mark.parametrize("env_id", STATES)


@pytest.fixture(autouse=True)
def _no_screen(monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")


def picture(env_id, state):
    with gymnasium.make(env_id, render_mode="rgb_array") as env:
        env.reset(options={"state": state})
        return env.render()


def test_the_system_is_drawn_inside_or_outside_the_safe_set(env_id):
    for state, colour in zip(STATES[env_id], (SAFE, UNSAFE), strict=True):
        frame = picture(env_id, state)
        assert (frame.shape, frame.dtype) == ((480, 640, 3), np.uint8)
        row, column = np.argwhere((frame == BLUE).all(axis=2)).mean(axis=0).astype(int)
        assert tuple(frame[row, column - 45]) == colour


@pytest.mark.parametrize("size", [1e6, 1e308])
def test_a_far_state_is_drawn(env_id, size):
    frame = picture(env_id, np.full(len(STATES[env_id][0]), size))
    assert len(np.unique(frame[::4, ::4].reshape(-1, 3), axis=0)) > 2


def test_the_window_shows_the_same_picture_and_survives_anothers_close(env_id):
    env, other = (gymnasium.make(env_id, render_mode="human") for _ in range(2))
    env.reset(seed=0)
    other.reset(seed=1)
    other.close()
    state = env.step(env.action_space.high)[0]
    shown = pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1)
    assert np.array_equal(shown, picture(env_id, state))
    assert copy.deepcopy(env).render() is None
    env.close()
    env.close()
    assert pygame.display.get_surface() is None
