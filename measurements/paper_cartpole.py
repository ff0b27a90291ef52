"""Trains the paper's architecture from several seeds, and measures each model on the true system.

python measurements/paper_cartpole.py [--seeds 0 1 2 3 4] [--folder DIR] [flags of train]
python measurements/paper_cartpole.py --model cartpole-2d
"""

import argparse
import os
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import gymnasium
import numpy as np
from scipy.optimize import minimize

from latent_envs import certify, load_model
from latent_envs.agents import LatentLQRAgent
from latent_envs.families.neural.sets import on_edge

TRAIN = ["train", "--env", "LatentCartpole-v0", "--latent-dim", "2", "--architecture", "paper"]
STEPS, RADIUS = 3000, 0.05


def train(seed, path, flags):
    """The exit code, the CPU seconds and the peak memory in MB of one training."""
    command = [*TRAIN, "--seed", str(seed), *flags, "--out", str(path)]
    process = subprocess.Popen(
        [sys.executable, "-m", "latent_envs", *command], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    return process.returncode, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def settle(model, episodes=1000):
    """Latent LQR in the environment, from the reset box and its corners.

    Returns the step from which every run stays within RADIUS, the last ‖x‖∞ and the least margin.
    """
    corners = np.array(list(product((-0.1, 0.1), repeat=4)))
    inner = np.random.default_rng(0).uniform(-0.1, 0.1, (episodes - len(corners), 4))
    envs = gymnasium.make_vec("LatentCartpole-v0", episodes, max_episode_steps=STEPS + 1)
    agent = LatentLQRAgent(gymnasium.make("LatentCartpole-v0"), model)
    states, _ = envs.reset(seed=0, options={"state": np.vstack([corners, inner])})
    settled, margin = 0, np.inf
    for step in range(1, STEPS + 1):
        states, _, _, _, info = envs.step(agent.predict(states)[0])
        margin = min(margin, info["margin"].min())
        if np.abs(states).max() > RADIUS:
            settled = step + 1
    return settled, np.abs(states).max(), margin


def level_inside_the_domain(model):
    """The paper's α₀, from above: the least V∘E found just outside the domain of true states."""
    certificate, rng = model.certificate, np.random.default_rng(0)

    def value(direction):
        return certificate.value(on_edge(certificate.domain, direction[None])[0] * (1 + 1e-9))

    return min(minimize(value, start).fun for start in rng.normal(size=(8, model.state_size)))


def measure(model):
    certificate, (settled, distance, margin) = model.certificate, settle(model)
    return {
        "L": f"{certificate.lipschitz:.2f}",
        "γ": f"{certificate.gamma:.4f}",
        "ρ": f"{certificate.rate:.3f}",
        "α₀": f"{certificate.invariant_level:.2f}",
        "c/α₀": f"{certificate.attractive_level / certificate.invariant_level:.3f}",
        "largest level inside D_x": f"{level_inside_the_domain(model):.0e}",
        "spectral radius": f"{certificate.details['spectral_radius']:.5f}",
        f"within {RADIUS} from step": str(settled) if settled <= STEPS else "never",
        "last ‖x‖∞": f"{distance:.3f}",
        "least margin": f"{margin:.2f}",
        "fresh search": certify(model, "sampled", seed=1).outcome,
    }


def show(title, figures):
    print(f"{title}: " + "; ".join(f"{name} {item}" for name, item in figures.items()), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--folder", type=Path, help="keep the models here")
    parser.add_argument("--model", help="measure this model, and train none")
    arguments, flags = parser.parse_known_args()
    if arguments.model:
        show(arguments.model, measure(load_model(arguments.model)))
        return
    with tempfile.TemporaryDirectory() as scratch:
        for seed in arguments.seeds:
            folder = (arguments.folder or Path(scratch)) / f"seed-{seed}"
            folder.mkdir(parents=True, exist_ok=True)
            path = folder / "cartpole-2d.safetensors"
            code, seconds, memory = train(seed, path, flags)
            figures = {"failed with exit code": code} if code else measure(load_model(path))
            show(f"seed {seed}", {**figures, "CPU s": f"{seconds:.0f}", "MB": f"{memory:.0f}"})


if __name__ == "__main__":
    main()
