"""Proved filters for a sensor error and a delay: the cartpole's, and those of users' equations.

python measurements/sensed_equations.py [--episodes 1000] [--only cartpole]
"""

import argparse
import sys
import time

import numpy as np
from gymnasium.spaces import Box

import latent_envs
from latent_envs.agents import AdversarialAgent, LQRAgent
from latent_envs.suite.quadrotor.system import quadrotor
from latent_envs.systems import Cartpole
from latent_envs.wrappers.vector import CertifiedSetMonitor, LatentCBFFilter

BATCH = 50


def pendulum():
    return latent_envs.System.from_equations(
        lambda x, u, d: [x[1], 9.8 * np.sin(x[0]) + u[0] + d[0]],
        dt=0.05,
        action_space=Box(-6, 2, (1,)),
        disturbance_bound=0.1,
        safe={0: (0.0, 0.5)},
        starts=([0.2, -0.1], [0.3, 0.1]),
        operating_point=[0.25, 0.0],
    )


CASES = {
    "cartpole": (Cartpole, {"sensor_error": 0.01, "delay": 2}),
    "pendulum": (pendulum, {"sensor_error": 0.005, "delay": 1}),
    "quadrotor": (quadrotor, {"sensor_error": 0.005, "delay": 1}),
}


def conspiracy(model):
    """A disturbance towards the set's nearest face, and a sensor error that hides that face."""
    system, size = model.system, model.system.state_size
    faces = model.certificate.function.normals @ model.encoder[:, :size]
    rest, bound = system.operating_point, system.disturbance_bound
    effects = [system.step(*rest, unit) - rest[0] for unit in np.eye(system.disturbance_size)]
    pushes = bound * np.sign(faces @ np.reshape(effects, (-1, size)).T)

    def nearest(state):
        return (faces @ (state - rest[0])).argmax()

    return {
        "disturbance": lambda state, rng: pushes[nearest(state)],
        "sensor_noise": lambda state, rng: -1e9 * faces[nearest(state)],
    }


def run(model, agent, episodes, *, steps=500, **arguments):
    """Unsafe episodes, uncertified steps, the least margin, and the share corrected."""
    count = min(BATCH, episodes)
    envs = CertifiedSetMonitor(LatentCBFFilter(model.system.make_vec(count, **arguments), model))
    assert envs.certificate.grade == model.certificate.grade
    unsafe, uncertified, least, corrected = 0, 0, np.inf, 0
    for seed in range(episodes // count):
        policy = LQRAgent(envs) if agent == "lqr" else AdversarialAgent(envs, agent, seed)
        seen, _ = envs.reset(seed=seed)
        costs = np.zeros(count)
        for _ in range(steps):
            seen, *_, info = envs.step(policy(seen))
            costs, least = costs + info["cost"], min(least, info["margin"].min())
            uncertified += np.count_nonzero(~info["certified"])
            corrected += np.count_nonzero(info["intervened"])
        unsafe += np.count_nonzero(costs)
    return unsafe, uncertified, least, corrected / (steps * episodes)


def volume(model, low, high):
    """Of the certified measurements in a box, with resting actions in flight."""
    states = np.random.default_rng(0).uniform(low, high, (200_000, len(low)))
    states = states if model.memory is None else model.memory.begin(states)
    return model.certificate.contains(states).mean() * np.prod(high - low)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=1000, help="for each attack")
    parser.add_argument("--only", choices=CASES, nargs="+", default=list(CASES))
    options, failed = parser.parse_args(), False
    for name in options.only:
        (make, sensing), start = CASES[name], time.process_time()
        model = latent_envs.train(make().with_sensing(**sensing))
        print(
            f"{name}, {sensing}: {model.certificate.grade} in {time.process_time() - start:.0f} s"
        )
        rows = {
            "attacked, with uniform errors and pushes": ("mixed", {"disturbance": "random"}),
            "attacked, with misleading errors and pushes": ("mixed", conspiracy(model)),
            "LQR, with uniform errors and pushes": ("lqr", {"disturbance": "random"}),
        }
        for label, (agent, arguments) in rows.items():
            unsafe, uncertified, least, share = run(model, agent, options.episodes, **arguments)
            print(
                f"  {label}: {unsafe} unsafe, {uncertified} steps uncertified, least margin "
                f"{least:.3f}, corrected on {share:.1%} of steps",
                flush=True,
            )
            failed = failed or unsafe + uncertified > 0
        shipped = {"cartpole": "cartpole-3d", "quadrotor": "quadrotor"}.get(name)
        exact = latent_envs.load_model(shipped) if shipped else latent_envs.train(make())
        nearly = latent_envs.train(make().with_sensing(sensor_error=1e-9))
        size = model.system.state_size
        ends = np.array(
            [np.array(m.certificate.domain.bounds())[:, :size] for m in (model, exact, nearly)]
        )
        box = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
        own, whole, same = (volume(item, *box) for item in (model, exact, nearly))
        print(
            f"  volume {own:.3g}, of {whole:.3g} with exact sensors: {1 - own / whole:.0%} lost. "
            f"With an error of 1e-9 and no delay, it is {same:.3g}"
        )
    sys.exit(int(failed))


if __name__ == "__main__":
    main()
