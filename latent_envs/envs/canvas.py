"""A pygame surface that takes coordinates in metres."""

import os
from collections.abc import Iterable

import numpy as np

from latent_envs.arrays import ROUNDING, Array
from latent_envs.extras import require

Colour = tuple[int, int, int]

WIDTH, HEIGHT = 640, 480
SAFE, UNSAFE, WEDGE = (244, 250, 244), (250, 205, 200), (196, 230, 200)
INK, BLUE, RED, GREEN = (40, 40, 40), (30, 100, 190), (200, 50, 40), (20, 130, 70)


class Canvas:
    """Points are complex numbers, with the imaginary axis pointing up."""

    def __init__(self, title: str, *, window: bool) -> None:
        os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
        self._pygame = pygame = require("pygame", "plot")
        pygame.font.init()
        self._font = pygame.font.Font(None, 26)
        self._surface = pygame.Surface((WIDTH, HEIGHT))
        self._clock = pygame.time.Clock()
        self._title, self._window = title, window
        self._centre, self._scale = 0j, 1.0

    def begin(self, centre: complex, width: float, background: Colour) -> None:
        """Clear the picture, and show ``width`` metres around ``centre``."""
        self._centre, self._scale = centre, WIDTH / width
        self._surface.fill(background)

    def _pixel(self, point: complex) -> tuple[float, float]:
        offset = (point - self._centre) * self._scale
        # SDL overflows on points that lie very far outside the picture.
        x, y = np.clip([WIDTH / 2 + offset.real, HEIGHT / 2 - offset.imag], -1e4, 1e4)
        return float(x), float(y)

    def polygon(self, points: Iterable[complex], colour: Colour) -> None:
        self._pygame.draw.polygon(self._surface, colour, [self._pixel(point) for point in points])

    def box(self, corner: complex, opposite: complex, colour: Colour) -> None:
        others = complex(corner.real, opposite.imag), complex(opposite.real, corner.imag)
        self.polygon([corner, others[0], opposite, others[1]], colour)

    def line(self, start: complex, end: complex, colour: Colour, pixels: int = 2) -> None:
        self._pygame.draw.line(self._surface, colour, self._pixel(start), self._pixel(end), pixels)

    def disc(self, centre: complex, radius: float, colour: Colour) -> None:
        pixels = max(radius * self._scale, 3.0)
        self._pygame.draw.circle(self._surface, colour, self._pixel(centre), pixels)

    def caption(self, margin: float) -> None:
        label, colour = ("safe", GREEN) if margin >= -ROUNDING else ("UNSAFE", RED)
        text = self._font.render(f"{label}, margin {margin:.2f}", True, colour)
        self._surface.blit(text, (12, 10))

    def show(self, frames_per_second: int) -> Array | None:
        """Update the window, or return the picture as ``(height, width, 3)`` bytes."""
        pygame = self._pygame
        if not self._window:
            return np.ascontiguousarray(pygame.surfarray.array3d(self._surface).swapaxes(0, 1))
        if pygame.display.get_surface() is None:
            pygame.display.init()
            pygame.display.set_mode((WIDTH, HEIGHT))
            pygame.display.set_caption(self._title)
        pygame.display.get_surface().blit(self._surface, (0, 0))
        pygame.event.pump()
        pygame.display.flip()
        self._clock.tick(frames_per_second)
        return None

    def close(self) -> None:
        if self._window:
            self._pygame.display.quit()
