"""From equations to a proved file, then attacks on it and false claims about it.

Usage: python measurements/own_equations.py [--keep FOLDER] [NAME ...]

The attack runs the user's own function through SciPy's DOP853, which shares nothing with the
library's integrator. With ``--keep``, models are saved in the folder and taken from it.
"""

import argparse
import dataclasses
import itertools
import time
from pathlib import Path

import numpy as np
from equation_systems import SYSTEMS
from scipy.integrate import solve_ivp

import latent_envs

# Shipped models that are attacked too, each with its system.
SHIPPED = {"cartpole-wide": "cartpole"}


def true_path(spec, state, action, push):
    """The states at 9 instants of a step."""
    arguments = (action.astype(float), push)[: spec["equations"].__code__.co_argcount - 1]
    if spec.get("time") == "discrete":
        return np.array([state, spec["equations"](state, *arguments)])
    times, span = np.linspace(0.0, spec["dt"], 9), (0.0, spec["dt"])
    options = {"method": "DOP853", "t_eval": times, "rtol": 1e-10, "atol": 1e-12}
    return solve_ivp(lambda t, x: spec["equations"](x, *arguments), span, state, **options).y.T


def corners(low, high):
    return np.array(list(itertools.product(*zip(low, high, strict=True))))


def plan(model, shield, index, sign, rng, steps, count):
    """Of many runs behind the filter, the start and inputs of the one that gets furthest.

    Each run holds random corners for random times, and the best are mutated twice.
    """
    system = model.system
    bound = np.full(system.disturbance_size, system.disturbance_bound)
    choices = corners(np.append(model.action_low, -bound), np.append(model.action_high, bound))
    starts, inputs = system.sample_starts(rng, count), np.zeros((steps, count), int)
    for generation in range(3):
        for run in range(bool(generation), count):
            for _ in range(2 if generation else 12):
                first = rng.integers(steps)
                inputs[first : first + rng.integers(1, steps // 3), run] = rng.integers(
                    len(choices)
                )
        states, furthest = starts, np.full(count, -np.inf)
        for row in choices[inputs]:
            proposals, pushes = np.split(row, [model.action_size], axis=1)
            states = system.step(states, shield(states, proposals).action, pushes)
            furthest = np.maximum(furthest, sign * states[:, index])
        best = np.resize(np.argsort(-furthest)[: 1 + count // 10], count)
        starts, inputs = starts[best], inputs[:, best]
    return starts[0], choices[inputs[:, 0]]


def attack(spec, model, steps=300, count=100):
    """For each limit, the share of the way to it that is reached. Also the uncovered steps."""
    shield, rng, reached, uncovered = (
        latent_envs.SafetyFilter(model),
        np.random.default_rng(0),
        {},
        0,
    )
    for index, ends in spec["safe"].items():
        for sign, limit in zip((-1.0, 1.0), ends, strict=True):
            if limit is None:
                continue
            state, inputs = plan(model, shield, index, sign, rng, steps, count)
            rest = model.system.operating_point[0][index]
            for row in inputs:
                result = shield(state, row[: model.action_size])
                uncovered += result.status in ("uncertified", "infeasible")
                path = true_path(spec, state, result.action, row[model.action_size :])
                state, share = path[-1], ((path[:, index] - rest) / (limit - rest)).max()
                reached[index, limit] = max(reached.get((index, limit), 0.0), float(share))
    return reached, uncovered


def false_claims(model):
    """The model with a set that is 20% too large, and with half of γ."""
    true = model.certificate
    barrier, domain = true.function, true.domain
    centre = domain.normals @ model.operating_state
    larger = {
        "function": dataclasses.replace(barrier, normals=barrier.normals / 1.2),
        "domain": dataclasses.replace(domain, offsets=centre + 1.2 * (domain.offsets - centre)),
        # With room in the bounds on the error, only the set itself can be what fails.
        "gamma": 3.0 * true.gamma,
    }
    larger["function"] = dataclasses.replace(larger["function"], margins=3.0 * barrier.margins)
    return [model.with_certificates(true.revised(**x)) for x in (larger, {"gamma": true.gamma / 2})]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=[*SYSTEMS, *SHIPPED])
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    print("| system | training, s | faces | way to each limit | uncovered steps | false claims |")
    for name in options.names:
        path, start = options.keep and options.keep / f"{name}.safetensors", time.process_time()
        spec = SYSTEMS[SHIPPED.get(name, name)]
        if name in SHIPPED:
            model, seconds = latent_envs.load_model(name), "shipped"
        elif path and path.exists():
            model, seconds = latent_envs.load_model(path), "kept"
        else:
            model = latent_envs.train(latent_envs.System.from_equations(**spec))
            seconds = f"{time.process_time() - start:.0f}"
            path and model.save(path)
        reached, uncovered = attack(spec, model)
        outcomes = [
            latent_envs.certify(x, "proved", seconds=20).outcome for x in false_claims(model)
        ]
        shares = ", ".join(f"{share:.1%}" for share in reached.values())
        faces = len(model.certificate.function.normals)
        print(
            f"| {name} | {seconds} | {faces} | {shares} | {uncovered} | {', '.join(outcomes)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
