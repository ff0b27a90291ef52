"""How the file of format version 2 was made. It adds itself to the list of expected values."""

import json
from pathlib import Path

import gymnasium
import numpy as np
from gymnasium.wrappers import RescaleAction

import latent_envs

FILES = Path(__file__).with_name("files")
NAME, STATE = "own-version-2.safetensors", [0.995, 0.1, -0.1]

if __name__ == "__main__":
    env = RescaleAction(gymnasium.make("Pendulum-v1", g=9.0), *map(np.float32, (-1, 1)))
    task = {"safe": "0:0.92107:", "reset_options": {"x_init": 0.1, "y_init": 0.1}}
    model = latent_envs.train(env, operating_point=[1, 0, 0], env_steps=20_000, **task)
    model.save(FILES / NAME)
    expected = json.loads((FILES / "expected.json").read_text())
    barrier = [model.certificate.grade, model.certificate.value(STATE)]
    latent = model.encode(STATE).tolist()
    expected[NAME] = {"state": STATE, "latent": latent, "certificates": {"barrier": barrier}}
    (FILES / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
