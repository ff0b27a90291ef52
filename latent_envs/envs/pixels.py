"""Small pictures as observations, drawn by a kernel with no display.

A scene is a list of strokes with round ends, in a view that runs from −1 to 1 both ways. Points are
complex numbers. Edges are blended, so a picture shows a move of much less than a pixel.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from latent_envs.arrays import Array, Floats
from latent_envs.compiled import compiled
from latent_envs.systems.base import System

SIDE = 64
Colour = tuple[int, int, int]
BLACK, GREY = (0, 0, 0), (170, 170, 170)
# Their brightnesses differ too, so a grey copy of a picture still tells them apart.
HAZARD, BODY, GOAL = (240, 130, 110), (30, 80, 220), (120, 230, 130)


class Stroke(NamedTuple):
    """Everything within ``radius`` of a line. Each end is one point, or one for each picture."""

    start: Any
    end: Any
    radius: float
    colour: Colour


def picture_space() -> Any:
    return Box(0, 255, (SIDE, SIDE, 3), np.uint8)


def disc(centre: Any, radius: float, colour: Colour) -> Stroke:
    return Stroke(centre, centre, radius, colour)


def in_view(points: Any) -> Any:
    """What has left the view is shown on its edge."""
    return np.clip(points.real, -1.0, 1.0) + 1j * np.clip(points.imag, -1.0, 1.0)


def vehicle(centre: Any, heading: Any, size: float, colour: Colour = BODY) -> list[Stroke]:
    """A disc with a black nose."""
    centre = in_view(centre)
    nose = centre + 2.0 * size * np.exp(1j * heading)
    return [disc(centre, size, colour), Stroke(centre, nose, 0.4 * size, BLACK)]


def gauges(system: System, states: Floats) -> list[Stroke]:
    """Each coordinate as a dot on a line of its own, with a mark at each of its limits."""
    size, equations = system.state_size, system.equations
    rest = np.zeros(size) if equations is None else equations.operating_point[0]
    ends = np.full((2, size), np.inf) if equations is None else equations.safe_bounds - rest
    strokes, radius = [], min(0.12, 0.8 / size)
    for index, limits in enumerate(np.transpose(ends)):
        level, limits = 1j * (1.0 - (2 * index + 1) / size), limits[np.isfinite(limits)]
        scale = np.abs(limits).max() if len(limits) else 3.0
        strokes += [Stroke(level - 1.0, level + 1.0, 0.015, GREY)]
        strokes += [disc(level + np.tanh(limit / scale), radius, HAZARD) for limit in limits]
        strokes += [disc(level + np.tanh((states[:, index] - rest[index]) / scale), radius, BODY)]
    return strokes


def paint(strokes: list[Stroke], count: int) -> Array:
    """``count`` pictures of shape ``(SIDE, SIDE, 3)``, with later strokes over earlier ones."""
    ends = np.empty((len(strokes), 2, count), complex)
    for pair, stroke in zip(ends, strokes, strict=True):
        pair[0], pair[1] = stroke.start, stroke.end
    styles = np.array([(stroke.radius, *stroke.colour) for stroke in strokes], float)
    pictures = np.full((count, SIDE, SIDE, 3), 255, np.uint8)
    _paint(ends, styles, pictures)
    return pictures


@compiled
def _span(first: float, second: float, reach: float) -> tuple[int, int]:
    """The pixels within ``reach`` of an interval."""
    low, high = min(first, second) - reach, max(first, second) + reach + 1.0
    return int(min(max(low, 0.0), SIDE)), int(min(max(high, 0.0), SIDE))


@compiled
def _paint(ends: Array, styles: Floats, pictures: Array) -> None:
    half, corner = 0.5 * SIDE, 0.5 * (SIDE - 1) * (1.0 + 1j)
    for picture in range(len(pictures)):
        for stroke in range(len(styles)):
            start = corner + half * ends[stroke, 0, picture].conjugate()
            along = corner + half * ends[stroke, 1, picture].conjugate() - start
            reach = half * styles[stroke, 0] + 0.5
            inverse = 1.0 / max(along.real**2 + along.imag**2, 1e-30)
            if not math.isfinite(start.real + start.imag + along.real + along.imag):
                continue
            left, right = _span(start.real, start.real + along.real, reach)
            top, bottom = _span(start.imag, start.imag + along.imag, reach)
            for row in range(top, bottom):
                for column in range(left, right):
                    x, y = column - start.real, row - start.imag
                    share = min(max((x * along.real + y * along.imag) * inverse, 0.0), 1.0)
                    x, y = x - share * along.real, y - share * along.imag
                    cover = min(reach - math.sqrt(x * x + y * y), 1.0)
                    for channel in range(3 if cover > 0.0 else 0):
                        old = pictures[picture, row, column, channel]
                        new = old + cover * (styles[stroke, 1 + channel] - old)
                        pictures[picture, row, column, channel] = int(new + 0.5)
