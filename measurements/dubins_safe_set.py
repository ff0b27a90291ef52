"""The true safe set of LatentDubins-v0 on a grid, by dynamic programming.

Run it to compare that set with the closed form from which the environment draws its starts.
"""

import numpy as np
from scipy.ndimage import map_coordinates

from latent_envs.suite.dubins.system import Dubins

REACH = 1.1


def true_safe_set(points=61, headings=60, car=None):
    """States ``(count, 3)`` over [−1.1, 1.1]² and all headings, and which can be kept safe.

    V(x) = min(margin(x), max over u of V(x⁺)) is iterated until it settles. Each sweep holds a
    turn for several steps, since interpolating after every step would blur the set's edge.
    """
    car = car or Dubins()
    side = np.linspace(-REACH, REACH, points)
    angles = np.linspace(-np.pi, np.pi, headings, endpoint=False)
    states = np.stack(np.meshgrid(side, side, angles, indexing="ij"), axis=-1)
    moves = []
    for turn in (-car.action_limit, 0.0, car.action_limit):
        (x, y, angle), least = np.moveaxis(states, -1, 0), car.margin(states)
        for _ in range(40):
            middle, stride = angle + turn * car.dt / 20, car.speed * car.dt / 10
            x, y = x + stride * np.cos(middle), y + stride * np.sin(middle)
            angle = angle + turn * car.dt / 10
            least = np.minimum(least, np.hypot(x, y) - car.obstacle_radius)
        cells = [(value + REACH) / (side[1] - side[0]) for value in (x, y)]
        moves.append((least, [*cells, (angle + np.pi) / (angles[1] - angles[0]) % headings]))
    values = car.margin(states)
    while True:
        # A car that leaves the square is heading away from the obstacle, and stays safe.
        closed = np.concatenate([values, values[..., :1]], axis=-1)
        options = [
            np.minimum(least, map_coordinates(closed, cells, order=1, cval=REACH))
            for least, cells in moves
        ]
        values, before = np.minimum(values, np.max(options, axis=0)), values
        if np.abs(values - before).max() < 1e-4:
            return states.reshape(-1, 3), values.ravel() >= 0.0


if __name__ == "__main__":
    states, safe = true_safe_set()
    differing = np.mean(safe != (Dubins().best_margin(states) >= 0.0))
    print(f"{safe.mean():.2%} of {len(states):,} states can be kept safe")
    print(f"the closed form differs on {differing:.3%} of them")
