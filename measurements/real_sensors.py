"""The table of docs/pictures.md: filters that read noisy, partial or drawn observations.

    python measurements/real_sensors.py FOLDER [ROW ...] [--episodes N]

FOLDER keeps the models, so a second run only measures. Run one row at a time for its peak memory.
"""

import argparse
import resource
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import sensor_cartpole  # noqa: F401
from any_environment import Held
from dubins_safe_set import true_safe_set
from gymnasium.spaces import Box
from gymnasium.wrappers import AddRenderObservation, TransformObservation

import latent_envs
from latent_envs.agents import LQRAgent
from latent_envs.envs import pixels
from latent_envs.plotting import plot_model
from latent_envs.wrappers import CertifiedSetMonitor, LatentCBFFilter

GOOD_EPISODES, SPOILT_EPISODES, GRID_POINTS = 30, 10, 20_000


class Upright(gym.Wrapper):
    """The pendulum starts near the top, and has a cost beyond 0.4 rad."""

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options={"x_init": 0.1, "y_init": 0.1})

    def step(self, action):
        *step, info = self.env.step(action)
        return *step, info | {"cost": float(abs(np.arctan2(step[0][1], step[0][0])) > 0.4)}


def sensors():
    env, agent = gym.make("SensorCartpole-v0", noise=0.01), LQRAgent(gym.make("LatentCartpole-v0"))
    return env, lambda _: agent(env.unwrapped.cartpole.live_state), {"history": 3}


def hidden():
    inner = gym.make("LatentCartpole-v0")
    env = TransformObservation(inner, lambda x: x[[0, 2]], Box(-np.inf, np.inf, (2,), np.float64))
    agent = LQRAgent(inner)
    return env, lambda _: agent(inner.unwrapped.live_state), {"history": 3}


def dubins():
    env = gym.make("LatentDubins-v0", observation="pixels")

    def circle(_):
        """Go round the obstacle at 1.3 m, the way that the car is heading."""
        x, y, angle = env.unwrapped.live_state
        place, heading = complex(x, y), np.exp(1j * angle)
        side = np.copysign(1.0, (heading / place).imag)
        wanted = place * (1j * side + 1.5 * (1.3 - abs(place)))
        return np.clip([4.0 * np.angle(wanted / heading) + side / 1.3], -1.25, 1.25)

    return env, circle, {}


def pendulum():
    env = AddRenderObservation(Upright(gym.make("Pendulum-v1", render_mode="rgb_array")))
    return env, lambda _: np.clip([env.unwrapped.state @ [-10.0, -2.0]], -2.0, 2.0), {}


def grey_cartpole():
    """Gymnasium's own, with discrete actions, in one channel that comes first."""
    inner = AddRenderObservation(gym.make("CartPole-v1", render_mode="rgb_array"))
    env = TransformObservation(inner, lambda x: x[None, :, :, 2], Box(0, 255, (1, 400, 600), "u1"))
    gain = [0.3, 0.6, 8.0, 1.5]
    return env, lambda _: int(np.dot(inner.unwrapped.state, gain) > 0), {"safe": "not-terminated"}


ROWS = {row.__name__: row for row in (sensors, hidden, dubins, pendulum, grey_cartpole)}


def play(env, policy, episodes):
    """Unsafe episodes, and the shares of steps that were left alone and that were flagged."""
    unsafe, steps = 0, []
    for seed in range(episodes):
        observation, _ = env.reset(seed=2**40 + seed)
        violated = truncated = False
        while not (violated or truncated):
            observation, _, terminated, truncated, info = env.step(policy(observation))
            violated = terminated or info.get("cost", 0.0) > 0.0
            steps.append((not info.get("intervened"), not info.get("certified")))
        unsafe += bool(violated)
    alone, flagged = np.mean(steps, axis=0)
    return f"{unsafe}/{episodes} unsafe, {alone:.1%} left alone, {flagged:.2%} flagged"


def steps_to_flag(env, model, policy, spoil):
    """The most steps that the monitor takes to flag pictures that are spoilt from step 10 on."""
    clock, worst = [0], 0

    def seen(picture):
        return spoil(picture) if clock[0] >= 10 else picture

    lens = TransformObservation(env, seen, env.observation_space)
    lens = LatentCBFFilter(lens, model, allow_mismatch=True)
    monitor = CertifiedSetMonitor(lens)
    for seed in range(SPOILT_EPISODES):
        clock[0], certified = 0, True
        monitor.reset(seed=seed)
        while clock[0] < 10 or (certified and clock[0] < 40):
            clock[0] += 1
            certified = monitor.step(policy(None))[-1]["certified"]
        worst = max(worst, clock[0] - 9)
    return worst


def half_covered(picture):
    spoilt = picture.copy().reshape(-1)
    spoilt[: len(spoilt) // 2] = 0
    return spoilt.reshape(picture.shape)


SPOILERS = {
    "black": np.zeros_like,
    "white": lambda picture: np.full_like(picture, 255),
    "half covered": half_covered,
    "inverted": lambda picture: 255 - picture,
}


def against_the_grid(env, model):
    """Each state is judged by the window of a car that has driven straight to it."""
    states, safe = true_safe_set()
    rows = np.random.default_rng(0).choice(len(states), GRID_POINTS, replace=False)
    car, inside = env.unwrapped.system, []
    for x, y, angle in states[rows]:
        back = car.speed * car.dt * np.array([2.0, 1.0, 0.0])
        path = np.transpose([x - back * np.cos(angle), y - back * np.sin(angle), [angle] * 3])
        *earlier, now = pixels.paint(env.unwrapped.scene(path), 3)
        inside.append(model.certificate.contains(now, window=(earlier, np.zeros((2, 1)))))
    inside, safe = np.array(inside), safe[rows]
    return (
        f"holds {inside[safe].mean():.1%} of the true set, wrong on {(inside & ~safe).mean():.2%}"
    )


def measure(name, folder, episodes):
    (env, good, options), path = ROWS[name](), folder / f"{name}.safetensors"
    if not path.exists():
        started, checkpoint = time.process_time(), path.with_suffix(".checkpoint")

        def report(line):
            print(f"{time.process_time() - started:5.0f} s  {line}", flush=True)

        latent_envs.train(env, report=report, checkpoint=checkpoint, **options).save(path)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{name}: {(time.process_time() - started) / 60:.1f} CPU minutes, {peak:.2f} GB")
    model, space = latent_envs.load_model(path), env.action_space
    plot_model(model, path.with_suffix(".png"))
    certificate, guarded = model.certificate, CertifiedSetMonitor(LatentCBFFilter(env, model))
    print(f"{name}: {certificate.grade}, level {certificate.invariant_level:.2f},", model.recipe)
    space.seed(0)
    policies = {"good": good, "uniform": lambda _: space.sample(), "held": Held(space)}
    for kind, policy in policies.items():
        print(f"  {kind}, no filter: {play(env, policy, GOOD_EPISODES).partition(',')[0]}")
        count = GOOD_EPISODES if kind == "good" else episodes
        print(f"  {kind}: {play(guarded, policy, count)}", flush=True)
    for kind, spoil in SPOILERS.items() if model.film is not None else ():
        print(f"  {kind} pictures: flagged within {steps_to_flag(env, model, good, spoil)} steps")
    if name == "dubins":
        print(f"  {against_the_grid(env, model)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("rows", nargs="*", default=list(ROWS))
    parser.add_argument("--episodes", type=int, default=300)
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    for row in given.rows:
        measure(row, given.folder, given.episodes)
