"""Our speed beside our peers', as ratios from interleaved runs.

    python measurements/speed.py [--rounds N] [--only equations|filter|hopper|step|vector]

Each round times every contender once, for a few milliseconds of CPU time. A contender's figure is
its fastest round, which is the one least disturbed by other work. CBFpy joins if it is installed.
HOPPER_MODEL may name a recovery model's file; otherwise one is trained briefly.
"""

import argparse
import importlib.util
import os
import time

import gymnasium
import numpy as np
import qpsolvers
from equation_systems import SYSTEMS

import latent_envs
from latent_envs.wrappers import CertifiedSetMonitor, LatentCBFFilter, vector

BATCH = 1024
MODEL = latent_envs.load_model("two-car")
BARRIER_RADIUS, ALPHA = MODEL.certificate.function.radius, MODEL.certificate.rate
LIMIT = MODEL.system.action_limit


def two_car_problems():
    """Uniform actions, with car 1 from 5 to 7 m away from car 2."""
    rng = np.random.default_rng(0)
    bearing, own, course = rng.uniform(-np.pi, np.pi, (3, BATCH))
    offsets = rng.uniform(5.0, 7.0, BATCH) * np.exp(1j * bearing)
    states = np.column_stack([offsets.real, offsets.imag, own, np.zeros((BATCH, 2)), course])
    return states, rng.uniform(-LIMIT, LIMIT, (BATCH, 3)).astype(np.float32)


def bare_qps(states, actions):
    """The arguments of the paper's QP for each row, built before the clock starts."""
    drifts, inputs = MODEL.affine_terms(states)
    distances = np.hypot(states[:, 0], states[:, 1])
    normals = states[:, :2] / distances[:, None]
    rows = np.einsum("rk,rkm->rm", normals, inputs[:, :2])
    bounds = (normals * drifts[:, :2]).sum(axis=1) + ALPHA * (distances - BARRIER_RADIUS)
    box = {"P": np.eye(3), "lb": np.full(3, -LIMIT), "ub": np.full(3, LIMIT)}
    return [
        {"q": -action.astype(float), "G": -row[None], "h": bound[None], **box}
        for action, row, bound in zip(actions, rows, bounds, strict=True)
    ]


def calls(function, *columns):
    """A contender is a function that does some work and says how many units that was."""
    arguments = list(zip(*columns, strict=True))

    def run():
        for row in arguments:
            function(*row)
        return len(arguments)

    return run


def whole_batch(function, states, actions):
    return lambda: len(function(states, actions))


def steps(env, actions):
    """The time of ``step`` alone: the clock is stopped for resets."""
    env.reset(seed=0)

    def run():
        paused = 0.0
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                started = time.thread_time()
                env.reset()
                paused += time.thread_time() - started
        return len(actions), paused

    return run


def vector_steps(envs, actions):
    """Random actions, so both sides pay for their autoresets."""
    envs.reset(seed=0)
    return calls(envs.step, actions)


def filter_contenders(peers=True):
    states, actions = two_car_problems()
    shield, problems = latent_envs.SafetyFilter(MODEL), bare_qps(states, actions)
    contenders = {
        "two-car filter, one call": calls(shield, states, actions),
        "two-car filter, a row of 1,024": whole_batch(
            lambda x, u: shield(x, u).action, states, actions
        ),
        "DAQP through qpsolvers": calls(
            lambda problem: qpsolvers.solve_qp(**problem, solver="daqp"), problems
        ),
    }
    if peers and importlib.util.find_spec("cbfpy"):
        from speed_cbfpy import cbfpy_filters

        one, batch = cbfpy_filters(MODEL)
        wanted = actions.astype(float)
        answers = np.array([qpsolvers.solve_qp(**problem, solver="daqp") for problem in problems])
        gap = np.median(np.abs(batch(states, wanted) - answers).max(axis=1))
        print(f"CBFpy solves the same QP: its median distance from DAQP's answer is {gap:.1e}")
        contenders["CBFpy, one call"] = calls(one, states[:128], wanted[:128])
        contenders["CBFpy, a row of 1,024"] = whole_batch(batch, states, wanted)
    return contenders


def step_contenders():
    rng = np.random.default_rng(0)
    forces = list(rng.uniform(-3.0, 3.0, (500, 1)).astype(np.float32))
    guarded = CertifiedSetMonitor(LatentCBFFilter(gymnasium.make("LatentCartpole-v0")))
    return {
        "cartpole step": steps(gymnasium.make("LatentCartpole-v0"), forces),
        "cartpole step, filter and monitor": steps(guarded, forces),
        "CartPole-v1 step": steps(
            gymnasium.make("CartPole-v1"), rng.integers(2, size=500).tolist()
        ),
    }


def vector_contenders():
    rng = np.random.default_rng(0)
    forces = rng.uniform(-3.0, 3.0, (50, BATCH, 1)).astype(np.float32)
    guarded = vector.LatentCBFFilter(gymnasium.make_vec("LatentCartpole-v0", BATCH))
    return {
        "1,024 cartpoles": vector_steps(gymnasium.make_vec("LatentCartpole-v0", BATCH), forces),
        "1,024 cartpoles, filter and monitor": vector_steps(
            vector.CertifiedSetMonitor(guarded), forces[:10]
        ),
        "1,024 CartPole-v1": vector_steps(
            gymnasium.make_vec("CartPole-v1", BATCH), rng.integers(2, size=(50, BATCH))
        ),
    }


def disc_problem():
    """A point in the plane among 8 discs, at states within 0.5 of one and outside them all."""
    rng = np.random.default_rng(0)
    centres = 3.0 * np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j], float)
    offsets = rng.uniform(1.0, 1.5, BATCH) * np.exp(1j * rng.uniform(-np.pi, np.pi, BATCH))
    states = rng.choice(centres, BATCH) + np.column_stack([offsets.real, offsets.imag])
    return centres, states, rng.uniform(-1.0, 1.0, (BATCH, 2)).astype(np.float32)


def equation_contenders():
    centres, states, actions = disc_problem()
    discs = latent_envs.LatentModel.from_functions(
        encode=lambda x: x,
        drift=lambda z: np.zeros(2),
        input_matrix=lambda z: np.eye(2),
        barriers=[lambda z, c=c: np.linalg.norm(z - c) - 1.0 for c in centres],
        action_space=gymnasium.spaces.Box(-1.0, 1.0, (2,)),
        alpha=1.0,
        time="continuous",
        dt=0.05,
    )
    rng, hover = np.random.default_rng(0), latent_envs.load_model("quadrotor")
    near = rng.uniform(*hover.certificate.domain.bounds(), (100 * BATCH, 6))
    near = near[hover.certificate.contains(near)][:BATCH]
    thrusts = rng.uniform(0.0, 5.0, (len(near), 2)).astype(np.float32)
    steering = list(rng.uniform(-0.1, 0.1, (500, 1)).astype(np.float32))
    contenders = {
        "8 discs from functions": calls(latent_envs.SafetyFilter(discs), states, actions),
        "quadrotor filter": calls(latent_envs.SafetyFilter(hover), near, thrusts),
        "DAQP": filter_contenders(peers=False)["DAQP through qpsolvers"],
        "lane step": steps(
            latent_envs.System.from_equations(**SYSTEMS["lane"]).make_env(), steering
        ),
        "cartpole step from equations": steps(
            latent_envs.System.from_equations(**SYSTEMS["cartpole"]).make_env(), steering
        ),
        "a CartPole-v1 step": step_contenders()["CartPole-v1 step"],
    }
    if importlib.util.find_spec("cbfpy"):
        from speed_cbfpy import cbfpy_discs

        wanted = actions[:128].astype(float)
        contenders["CBFpy, 8 discs"] = calls(cbfpy_discs(centres), states[:128], wanted)
    return contenders


def hopper_contenders():
    """Uniform actions, at the states that they lead to behind the filter."""
    path = os.environ.get("HOPPER_MODEL")
    # A short training gives networks of the usual size, and so nearly the usual time.
    options = {"safe": "not-terminated", "architecture": "recovery", "effort": 0.1}
    model = latent_envs.load_model(path) if path else latent_envs.train("Hopper-v5", **options)
    actions = np.random.default_rng(0).uniform(-1.0, 1.0, (200, 3)).astype(np.float32)
    env = LatentCBFFilter(gymnasium.make("Hopper-v5"), model)
    states = [env.reset(seed=0)[0]]
    for action in actions[:-1]:
        observation, _, terminated, _, _ = env.step(action)
        states.append(env.reset()[0] if terminated else observation)
    return {
        "Hopper recovery filter": calls(latent_envs.SafetyFilter(model), states, actions),
        "Hopper-v5 step": steps(gymnasium.make("Hopper-v5"), actions[:40]),
    }


GROUPS = {
    "hopper": hopper_contenders,
    "equations": equation_contenders,
    "filter": filter_contenders,
    "step": step_contenders,
    "vector": vector_contenders,
}
# Ours, the peer, and the largest ratio that we aim for.
COMPARISONS = [
    ("two-car filter, one call", "DAQP through qpsolvers", 0.5),
    ("two-car filter, a row of 1,024", "DAQP through qpsolvers", 0.1),
    ("two-car filter, one call", "CBFpy, one call", None),
    ("two-car filter, a row of 1,024", "CBFpy, a row of 1,024", None),
    ("cartpole step", "CartPole-v1 step", 1.0),
    ("cartpole step, filter and monitor", "CartPole-v1 step", 4.0),
    ("1,024 cartpoles", "1,024 CartPole-v1", 1.5),
    ("1,024 cartpoles, filter and monitor", "1,024 CartPole-v1", 6.0),
    ("8 discs from functions", "CBFpy, 8 discs", 0.25),
    ("8 discs from functions", "DAQP", None),
    ("quadrotor filter", "DAQP", 0.5),
    ("lane step", "a CartPole-v1 step", 1.0),
    ("cartpole step from equations", "a CartPole-v1 step", 1.0),
    ("Hopper recovery filter", "Hopper-v5 step", 1.0),
]


def measure(contenders, rounds):
    """Microseconds a unit for each round. A first round, which compiles, is left out."""
    times = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, run in contenders.items():
            started = time.process_time()
            done = run()
            units, paused = done if isinstance(done, tuple) else (done, 0.0)
            times[name].append((time.process_time() - started - paused) / units * 1e6)
    return {name: np.array(values[1:]) for name, values in times.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=200)
    parser.add_argument("--only", action="append", choices=GROUPS)
    options = parser.parse_args()
    times = {}
    for group in options.only or GROUPS:
        times |= measure(GROUPS[group](), options.rounds)
    print("| ours | µs | peer | µs | ratio | median ratio | target |\n" + "|---" * 7 + "|")
    for ours, peer, target in COMPARISONS:
        if ours in times and peer in times:
            best, other = times[ours].min(), times[peer].min()
            typical = np.median(times[ours] / times[peer])
            verdict = "met" if target and max(best / other, typical) <= target else "MISSED"
            aim = f"{target:g}: {verdict}" if target else ""
            print(
                f"| {ours} | {best:.3g} | {peer} | {other:.3g} | {best / other:.3f} "
                f"| {typical:.3f} | {aim} |"
            )


if __name__ == "__main__":
    main()
