"""What ``observation="pixels"`` shows, and what it costs beside Gymnasium's own rendering.

python measurements/pictures.py [--out docs/images/pixels.png]
"""

import argparse
import time

import gymnasium
from matplotlib.figure import Figure
from sensed_equations import pendulum

NAMES = ("Cartpole", "TwoCar", "Dubins", "Navigation", "Quadrotor")


def seconds_a_step(env, steps):
    env.reset(seed=0)
    action, start = 0 * env.action_space.sample(), time.process_time()
    for step in range(steps):
        env.step(action) if step % 20 else env.reset()
    return (time.process_time() - start) / steps


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="docs/images/pixels.png")
    envs = {name: gymnasium.make(f"Latent{name}-v0", observation="pixels") for name in NAMES}
    envs["from_equations"] = pendulum().make_env(observation="pixels")
    peer = gymnasium.make("CartPole-v1", render_mode="rgb_array")
    peer = seconds_a_step(gymnasium.wrappers.AddRenderObservation(peer), 100)
    figure = Figure(figsize=(9.0, 4.8), layout="constrained")
    for column, (name, env) in zip(figure.subplots(3, len(envs)).T, envs.items(), strict=True):
        own = seconds_a_step(env, 1000)
        print(f"{name}: {1e6 * own:.0f} µs a step, {own / peer:.3f} of a rendered CartPole-v1 step")
        picture, _ = env.reset(seed=1)
        env.action_space.seed(1)
        action = env.action_space.sample() * (0.1 if name == "TwoCar" else 1.0)
        column[0].set_title(name)
        for axes in column:
            axes.imshow(picture, interpolation="nearest")
            axes.set(xticks=[], yticks=[])
            for _ in range(7):
                picture = env.step(action)[0]
    figure.savefig(parser.parse_args().out, dpi=100)


if __name__ == "__main__":
    main()
