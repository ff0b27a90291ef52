"""Systems for ``System.from_equations``, written as a user would write them."""

import numpy as np
from gymnasium.spaces import Box


def pendulum(x, u, d):
    return [x[1], 9.8 * np.sin(x[0]) + u[0] + d[0]]


def lane(x, u, d):
    """A car at 15 m/s whose tyres saturate: offset, heading, sideways speed and yaw rate."""
    _, heading, slide, turn = x
    front = 7000.0 * np.tanh(10.0 * (u[0] - np.arctan2(slide + 1.2 * turn, 15.0))) * np.cos(u[0])
    rear = 6500.0 * np.tanh(-12.0 * np.arctan2(slide - 1.5 * turn, 15.0))
    sideways = (front + rear) / 1500.0 - 15.0 * turn + d[0]
    drift = 15.0 * np.sin(heading) + slide * np.cos(heading)
    return [drift, turn, sideways, (1.2 * front - 1.5 * rear) / 2500.0]


def quadrotor(x, u, d):
    force = (u[0] + u[1]) * np.array([-np.sin(x[2]), np.cos(x[2])]) + d
    return [*x[3:], *(force / 0.5 - [0.0, 9.8]), 15.0 * (u[1] - u[0])]


def bicycle(x, u, d):
    """Distance, offset, heading and speed. Nothing depends on the distance."""
    return [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]) + d[0], x[3] * np.tan(u[0]) / 2.7, u[1]]


def tanks(x, u, d):
    flows = 0.3 * np.sqrt(x)
    return [u[0] - flows[0] + d[0], flows[0] - flows[1]]


def drone(x, u, d):
    """A point in the plane under quadratic drag."""
    return np.concatenate([x[2:], u + d - 0.3 * np.linalg.norm(x[2:]) * x[2:]])


def arm(x, u):
    """Two links that hang under gravity."""
    cos, sin = np.cos(x[1]), np.sin(x[1])
    mass = np.array([[3.0 + 2.0 * cos, 1.0 + cos], [1.0 + cos, 1.0]])
    spin = sin * np.array([-x[3] * (2.0 * x[2] + x[3]), x[2] ** 2])
    weight = 9.8 * (np.sin(x[0] + x[1]) + np.array([2.0 * np.sin(x[0]), 0.0]))
    return [*x[2:], *np.linalg.solve(mass, u - spin - weight)]


def fishery(x, u, d):
    """A stock from one year to the next, under a harvest."""
    return x * np.exp(0.8 * (1.0 - x) + d) - u


def cartpole(x, u, d):
    _, speed, angle, spin = x
    push = (u[0] + d[0] + 0.025 * spin**2 * np.sin(angle)) / 0.55
    turn = (9.8 * np.sin(angle) - push * np.cos(angle)) / (2 / 3 - np.cos(angle) ** 2 / 22)
    return [speed, push - turn * np.cos(angle) / 22, spin, turn]


def magnet(x, u, d):
    """A ball that hangs below a coil: its gap in metres, its speed, and the coil's current."""
    return [x[1], 9.8 - 0.004 * (x[2] / x[0]) ** 2 + d[0], 20.0 * (u[0] - 2.0 * x[2])]


def reactor(x, u, d):
    """A stirred tank: the concentration, and the temperature in kelvin, which can run away."""
    rate = 7.2e10 * np.exp(-8750.0 / x[1]) * x[0]
    return [1.0 - x[0] - rate, 350.0 - x[1] + 209.0 * rate + 2.09 * (u[0] - x[1]) + d[0]]


def around(centre, reach):
    return np.subtract(centre, reach), np.add(centre, reach)


def box(low, high):
    return Box(np.float32(low), np.float32(high))


SYSTEMS = {
    "pendulum": {
        "equations": pendulum,
        "dt": 0.05,
        "action_space": Box(-6, 2, (1,)),
        "disturbance_bound": 0.1,
        "safe": {0: (0.0, 0.5)},
        "starts": ([0.2, -0.1], [0.3, 0.1]),
        "operating_point": [0.25, 0.0],
    },
    "lane": {
        "equations": lane,
        "dt": 0.05,
        "action_space": Box(-0.1, 0.1, (1,)),
        "disturbance_bound": 0.3,
        "safe": {0: (-0.9, 0.9)},
        "starts": around(0.0, [0.3, 0.02, 0.1, 0.05]),
    },
    "quadrotor": {
        "equations": quadrotor,
        "dt": 0.02,
        "action_space": Box(0, 5, (2,)),
        "disturbance_size": 2,
        "disturbance_bound": 0.1,
        "safe": {0: (-2.0, 2.0), 1: (0.0, 2.0), 2: (-0.5, 0.5)},
        "starts": around([0, 1, 0, 0, 0, 0], [0.2, 0.2, 0.1, 0.1, 0.1, 0.1]),
    },
    "bicycle": {
        "equations": bicycle,
        "dt": 0.1,
        "action_space": box([-0.3, -4.0], [0.3, 2.0]),
        "disturbance_bound": 0.1,
        "safe": {1: (-1.0, 1.0), 3: (6.0, 12.0)},
        "starts": around([0, 0, 0, 9], [0, 0.3, 0.05, 1]),
    },
    "tanks": {
        "equations": tanks,
        "dt": 0.5,
        "action_space": Box(0.0, 0.6, (1,)),
        "disturbance_bound": 0.02,
        "safe": {0: (0.2, 2.0), 1: (None, 1.5)},
        "starts": around([1, 1], 0.1),
    },
    "drone": {
        "equations": drone,
        "dt": 0.05,
        "action_space": Box(-2, 2, (2,)),
        "disturbance_size": 2,
        "disturbance_bound": 0.1,
        "safe": {0: (-2.0, 2.0), 1: (-1.0, None)},
        "starts": around(np.zeros(4), 0.2),
    },
    "arm": {
        "equations": arm,
        "dt": 0.02,
        "action_space": box([-40, -20], [40, 20]),
        "safe": {0: (0.0, 1.0), 1: (0.0, 1.0)},
        "starts": around([0.5, 0.5, 0, 0], 0.1),
    },
    "cartpole": {
        "equations": cartpole,
        "dt": 0.02,
        "action_space": Box(-3, 3, (1,)),
        "disturbance_bound": 0.05,
        "safe": {0: (-2.4, 2.4), 2: (-0.5, 0.5)},
        "starts": around(np.zeros(4), 0.1),
    },
    "magnet": {
        "equations": magnet,
        "dt": 0.005,
        "action_space": Box(0, 5, (1,)),
        "disturbance_bound": 0.05,
        "safe": {0: (0.015, 0.025)},
        "starts": around([0.02, 0.0, 0.99], [0.0005, 0.005, 0.01]),
    },
    "reactor": {
        "equations": reactor,
        "dt": 0.05,
        "action_space": Box(280, 320, (1,)),
        "disturbance_bound": 1.0,
        "safe": {1: (345.0, 355.0)},
        "starts": around([0.5, 350.0], [0.01, 1.0]),
    },
    "fishery": {
        "equations": fishery,
        "time": "discrete",
        "dt": 1.0,
        "action_space": Box(0.0, 0.4, (1,)),
        "disturbance_bound": 0.05,
        "safe": {0: (0.4, None)},
        "starts": ([0.6], [0.8]),
    },
}
