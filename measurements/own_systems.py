"""Train a filter for environments that are not ours, each by one command, and measure it.

Usage: python measurements/own_systems.py FOLDER [CASE ...]

Models are written to FOLDER, and one that is there already is not trained again. The good policy
is LQR on the simulator's own linearisation, and owes nothing to the learned model.
"""

import shlex
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from sensor_cartpole import MIXING

import latent_envs
from latent_envs.agents import RandomAgent
from latent_envs.arrays import Floats
from latent_envs.control import discrete_lqr
from latent_envs.systems import Cartpole
from latent_envs.tasks.safety import Safety
from latent_envs.wrappers import LatentCBFFilter

EPISODES = 200
SENSORS = "--env sensor_cartpole:SensorCartpole-v0 --safe cost"
COMMANDS = {
    "pendulum": "--env Pendulum-v1 --safe 0:0.92107: --operating-point 1,0,0 "
    "--reset-options x_init=0.1 --reset-options y_init=0.1",
    "inverted": "--env InvertedPendulum-v5 --safe not-terminated",
    "double": "--env InvertedDoublePendulum-v5 --safe not-terminated "
    "--operating-point 0,0,0,1,1,0,0,0,0",
    "sensors": SENSORS,
    "sensors-noisier": f"{SENSORS} --env-kwargs noise=0.01",
}

Policy = Callable[[Floats], Floats]


def good_policy(env: Any) -> Policy:
    core = env.unwrapped
    if hasattr(core, "cartpole"):
        gain = discrete_lqr(*Cartpole().linearise())[0] @ np.linalg.pinv(MIXING)
        return lambda observation: -gain @ observation
    simulated = hasattr(core, "set_state")
    size = 2 * core.model.nq if simulated else 2

    def read() -> Floats:
        return np.array(core.state_vector() if simulated else core.state)

    def advance(point: Floats) -> Floats:
        if simulated:
            core.set_state(*np.split(point[:size], 2))
        else:
            core.state = point[:size]
        core.step(point[size:])
        return read()

    env.reset(seed=0)
    slopes = np.array([advance(step) - advance(-step) for step in 1e-4 * np.eye(size + 1)]).T / 2e-4
    gain = discrete_lqr(slopes[:, :size], slopes[:, size:])[0]
    return lambda observation: -gain @ read()


def score(env: Any, policy: Policy, model: latent_envs.LatentModel) -> str:
    assert model.origin is not None
    assert model.origin.safety is not None
    safety = Safety.from_stored(model.origin.safety)
    failures = from_inside = inside = steps = changed = 0
    for seed in range(EPISODES):
        observation, _ = env.reset(seed=seed, options=model.origin.reset_options)
        certified, ended, failed = model.certificate.contains(observation), False, False
        while not (ended or failed):
            action = np.clip(policy(observation), env.action_space.low, env.action_space.high)
            observation, _, terminated, truncated, info = env.step(action.astype(np.float32))
            ended, failed = terminated or truncated, safety.violated(observation, terminated, info)
            steps, changed = steps + 1, changed + info.get("intervened", False)
        failures, inside = failures + failed, inside + certified
        from_inside += failed and certified
    return (
        f"{failures} of {EPISODES} failed ({from_inside} of the {inside} that began certified); "
        f"left alone on {1 - changed / steps:.1%} of steps"
    )


def measure(name: str, path: Path) -> None:
    if not path.exists():
        command = [sys.executable, "-m", "latent_envs", "train", *shlex.split(COMMANDS[name])]
        start = time.monotonic()
        result = subprocess.run([*command, "--out", path], cwd=Path(__file__).parent, check=False)
        print(f"{name}: exit {result.returncode} after {time.monotonic() - start:.0f} s")
        if result.returncode:
            return
    model = latent_envs.load_model(path)
    assert model.origin is not None
    assert model.origin.env_id is not None
    env = gymnasium.make(model.origin.env_id, **model.origin.env_kwargs)
    for label, policy in (("random", RandomAgent(env, seed=0)), ("good", good_policy(env))):
        print(f"{name}, {label}, unfiltered: {score(env, policy, model)}")
        print(
            f"{name}, {label}, filtered: {score(LatentCBFFilter(env, model), policy, model)}",
            flush=True,
        )


if __name__ == "__main__":
    for case in sys.argv[2:] or COMMANDS:
        measure(case, Path(sys.argv[1]).resolve() / f"{case}.safetensors")
