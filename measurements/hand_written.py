"""Hand-written models, each with the true system that it is proved against.

Usage: python measurements/hand_written.py [NAME ...]

Each is proved, attacked on SciPy's DOP853, and then given false claims: a set that is 20% too
large, half of L, and half of γ if that is above 0.
"""

import sys
import time

import numpy as np
from equation_systems import SYSTEMS, around
from gymnasium.spaces import Box
from own_equations import attack

from latent_envs import LatentModel, System, certify


def corridor(scale=1.0):
    """An exact model, with γ = 0 and barriers that are the limits themselves."""
    system = {"equations": lambda x, u: x + 0.1 * u, "time": "discrete", "dt": 0.1}
    system |= {"action_space": Box(-1, 1, (1,)), "safe": {0: (-1, 1)}, "starts": ([-0.1], [0.1])}
    return system, {
        "drift": lambda z: z,
        "input_matrix": lambda z: [[0.1]],
        "barriers": [lambda z: scale - z[0], lambda z: scale + z[0]],
    }


def arena(scale=1.0):
    """A point in a round arena with two pillars, in a wind that the model leaves out."""
    system = {"equations": lambda x, u, d: u + d, "dt": 0.1, "action_space": Box(-1, 1, (2,))}
    system |= {"disturbance_size": 2, "disturbance_bound": 0.1, "starts": around([0, 0], 0.1)}
    return system | {"safe": {0: (-2, 2), 1: (-2, 2)}}, {
        "drift": lambda z: np.zeros(2),
        "input_matrix": lambda z: np.eye(2),
        "barriers": [
            lambda z: 1.99 * scale - np.linalg.norm(z),
            *(lambda z, c=c: np.linalg.norm(z - c) - 0.2 for c in ([0.7, 0.7], [-0.7, -0.7])),
        ],
        "time": "continuous",
        "alpha": 2.0,
        "gamma": 0.145,
    }


def pendulum(scale=1.0):
    """An ellipse around the pendulum's slant, with gravity taken as linear."""

    def ellipse(z):
        angle, spin = (z[0] - 0.25) / 0.24, z[1] / 0.5
        return scale - np.sqrt(angle**2 + (angle + spin) ** 2 + 0.01)

    return SYSTEMS["pendulum"], {
        "drift": lambda z: [z[1], 2.4 + 9.5 * (z[0] - 0.25)],
        "input_matrix": lambda z: [[0.0], [1.0]],
        "barriers": ellipse,
        "time": "continuous",
        "alpha": 15.0,
        "gamma": 0.23,
        "lipschitz": 6.3,
    }


def walls(scale=1.0):
    """A mass between two walls, whose limits have the relative degree 2."""
    system = {"equations": lambda x, u, d: [x[1], u[0] + d[0]], "dt": 0.05}
    system |= {"action_space": Box(-1, 1, (1,)), "disturbance_bound": 0.02}
    return system | {"safe": {0: (-1, 1)}, "starts": around([0, 0], 0.1)}, {
        "drift": lambda z: [z[1], 0.0],
        "input_matrix": lambda z: [[0.0], [1.0]],
        "barriers": [lambda z: scale - z[0], lambda z: scale + z[0]],
        "relative_degree": 2,
        "time": "continuous",
        "alpha": 2.0,
        "gamma": 0.021,
    }


CASES = {case.__name__: case for case in (corridor, arena, pendulum, walls)}


def build(name, scale=1.0, **changes):
    """The model and its system."""
    system, model = CASES[name](scale)
    shared = {"encode": lambda x: x, "action_space": system["action_space"]}
    shared |= {"dt": system["dt"]} if "time" in model else {}
    return LatentModel.from_functions(**shared | model | changes), System.from_equations(**system)


def main():
    print("| model | outcome | s | way to each limit | uncovered steps | false claims |")
    for name in sys.argv[1:] or CASES:
        (model, system), start = build(name), time.process_time()
        verdict, true = certify(model, "proved", env=system, seconds=60), model.certificate
        seconds = time.process_time() - start
        if not verdict.holds:
            print(f"| {name} | {verdict.outcome}: {verdict.reason} | {verdict.counterexample} |")
            continue
        reached, uncovered = attack(CASES[name]()[0], verdict.apply_to(model), 100, 20)
        changes = [{"scale": 1.2}, {"lipschitz": true.lipschitz / 2}]
        changes += [{"gamma": true.gamma / 2}] * (true.gamma > 0.0)
        false = [certify(build(name, **x)[0], "proved", env=system, seconds=20) for x in changes]
        print(
            f"| {name} | proved{', conditional' * verdict.certificate.conditional} | {seconds:.1f} "
            f"| {', '.join(f'{share:.1%}' for share in reached.values())} | {uncovered} "
            f"| {', '.join(item.outcome for item in false)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
