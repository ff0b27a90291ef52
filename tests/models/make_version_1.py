"""How the files of format version 1 were made. A later format gets files of its own."""

import json
from pathlib import Path

import latent_envs

FILES = Path(__file__).with_name("files")
SMALL = {f"{part}_hidden": 8 for part in ("encoder", "decoder", "dynamics", "lyapunov")}
SMALL |= {"steps": 8, "lyapunov_steps": 150, "runs": 400, "samples": 2000, "settling_steps": 100}
POLE = [0.1, -0.2, 0.03, 0.04]


def models():
    yield "two-car", latent_envs.load_model("two-car"), [6.0, 1.0, 0.5, 0.0, -1.0, 0.2]
    yield "linear", latent_envs.load_model("cartpole-3d"), POLE
    yield "neural", latent_envs.train("LatentCartpole-v0", 2, seed=3, paper_options=SMALL), POLE
    task = {"safe": "0:0.92107:", "reset_options": {"x_init": 0.1, "y_init": 0.1}}
    own = latent_envs.train("Pendulum-v1", operating_point=[1, 0, 0], env_steps=20_000, **task)
    yield "own", own, [0.995, 0.1, -0.1]


if __name__ == "__main__":
    expected = {}
    for name, model, state in models():
        model.save(FILES / f"{name}-version-1.safetensors")
        expected[f"{name}-version-1.safetensors"] = {
            "state": state,
            "latent": model.encode(state).tolist(),
            "certificates": {
                kind: [item.grade, item.value(state)] for kind, item in model.certificates.items()
            },
        }
    (FILES / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
