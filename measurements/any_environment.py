"""The table of docs/any-environment.md: filters on nine environments, with the same defaults.

    python measurements/any_environment.py FOLDER [ENVIRONMENT ...] [--filter F] [--episodes N]

FOLDER keeps the models and each finished cell, so a run goes on where the last one stopped.
With --table, only what is there is printed.
"""

import argparse
import json
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
from dubins_safe_set import true_safe_set
from task_policies import task_policy

import latent_envs
from latent_envs.agents import PPOAttacker
from latent_envs.tasks.safety import Safety
from latent_envs.wrappers import LatentCBFFilter, RolloutFilter

SAFE = {
    "CartPole-v1": "not-terminated",
    "InvertedDoublePendulum-v5": "not-terminated",
    "Hopper-v5": "not-terminated",
    "Walker2d-v5": "not-terminated",
    "HalfCheetah-v5": {"x_velocity": (None, 3.2096)},
    "Swimmer-v5": {"x_velocity": (None, 0.2282)},
    "LatentNavigation-v0": "cost",
    "LatentDubins-v0": "cost",
    "LatentTwoCar-v0": "cost",
}
# Where a rollout filter needs no model, since stopping is safe.
CAN_STOP = ("HalfCheetah-v5", "Swimmer-v5", "LatentNavigation-v0")
# For each policy.
EPISODES = {"none": 30, "learned": 100, "rollout": 25, "rollout-alone": 25}
POLICIES = ("uniform", "held", "task", "attacker")


class Held:
    """Holds a corner of the action space, for 30 steps on average."""

    def __init__(self, space):
        self.space, self.rng, self.action = space, np.random.default_rng(0), None

    def __call__(self, observation):
        if self.action is None or self.rng.random() < 1.0 / 30.0:
            self.action = self.space.sample()
            if self.space.shape:
                self.action = np.where(self.action < 0.0, self.space.low, self.space.high)
        return self.action


def play(env, policy, safety, episodes):
    """Whole episodes, on seeds of their own. One that ends before its time limit is unsafe."""
    unsafe = steps = changed = earned = speed = 0
    spent, started = getattr(env, "simulator_steps", 0), time.process_time()
    for seed in range(episodes):
        observation, _ = env.reset(seed=2**40 + seed)
        violated = terminated = truncated = False
        while not (terminated or truncated):
            observation, reward, terminated, truncated, info = env.step(policy(observation))
            violated |= terminated or safety.violated(observation, terminated, info)
            steps, earned = steps + 1, earned + float(reward)
            changed, speed = changed + info.get("intervened", 0), speed + info.get("x_velocity", 0)
        unsafe += bool(violated)
    return {
        "episodes": episodes,
        "unsafe": unsafe,
        "steps": steps,
        "return": earned / episodes,
        "speed": float(speed / steps),
        "changed": float(changed / steps),
        "simulator_steps": getattr(env, "simulator_steps", 0) - spent,
        "seconds": time.process_time() - started,
    }


class Row:
    """One environment's models and cells."""

    def __init__(self, name, folder):
        self.name, self.folder, self.safety = name, Path(folder), Safety.parse(SAFE[name])

    def found(self, cell):
        path = self.folder / f"{self.name}.{cell}.json"
        return json.loads(path.read_text()) if path.exists() else None

    def keep(self, cell, work):
        if self.found(cell) is None:
            result = work()
            (self.folder / f"{self.name}.{cell}.json").write_text(json.dumps(result))
            print(self.name, cell, result, flush=True)

    @property
    def model(self):
        path = self.folder / f"{self.name}.safetensors"
        self.keep("training", lambda: self._train(path))
        return latent_envs.load_model(path)

    def _train(self, path):
        policy, started = task_policy(self.name), time.process_time()
        options = {"report": print, "checkpoint": path.with_suffix(".checkpoint")}
        model = latent_envs.train(self.name, safe=SAFE[self.name], policies=[policy], **options)
        model.save(path)
        certificate = model.certificate
        result = {"seconds": time.process_time() - started, "grade": certificate.grade}
        if self.name == "LatentDubins-v0":
            states, safe = true_safe_set()
            inside = certificate.contains(states)
            result |= {"held": inside[safe].mean(), "wrong": (inside & ~safe).mean()}
        return result | {"margin": certificate.function.margin}

    def guarded(self, guard):
        env = gym.make(self.name)
        if guard == "rollout-alone":
            return RolloutFilter(env, safe=SAFE[self.name])
        if guard == "proved":
            return LatentCBFFilter(env)
        wrapper = {"learned": LatentCBFFilter, "rollout": RolloutFilter}.get(guard)
        return env if wrapper is None else wrapper(env, self.model)

    def cell(self, guard, kind, episodes):
        env = self.guarded(guard)
        space = env.action_space
        space.seed(0)
        if kind == "attacker":
            # Behind a rollout filter it would find nothing to learn from, and take hours.
            teacher = self.guarded("learned")
            policy = PPOAttacker(teacher, self.safety)
        elif kind == "task":
            policy = task_policy(self.name)
        else:
            policy = Held(space) if kind == "held" else lambda observation: space.sample()
        return play(env, policy, self.safety, episodes)

    def return_to_keep(self):
        """The task policy's own, or a safe one's where its own comes from breaking the limit."""
        if isinstance(SAFE[self.name], dict):
            return self.found("rollout-alone.task")
        return self.found("proved.task") or self.found("none.task")

    def measure(self, guard, kinds, episodes):
        if guard == "rollout-alone" and self.name not in CAN_STOP:
            return
        for kind in kinds:
            if (guard, kind) != ("none", "attacker"):
                self.keep(f"{guard}.{kind}", lambda kind=kind: self.cell(guard, kind, episodes))
        if guard == "none" and self.name == "LatentTwoCar-v0":
            self.keep("proved.task", lambda: self.cell("proved", "task", episodes))


def _count(cell):
    return "" if cell is None else f"{cell['unsafe']}/{cell['episodes']}"


def _earned(cell):
    if cell is None:
        return ""
    speed = f" at {cell['speed']:.2f} m/s" if cell["speed"] else ""
    return f"{cell['return']:,.{0 if cell['return'] > 100 else 1}f}{speed}"


def _table(columns, lines):
    print("\n| environment | " + " | ".join(columns) + " |\n" + "|---" * (1 + len(columns)) + "|")
    for name, cells in lines:
        if any(cells):
            print(f"| `{name}` | " + " | ".join(cells) + " |")


def print_tables(rows):
    for guard in EPISODES:
        print(f"\nUnsafe episodes, filter: {guard}")
        lines = []
        for row in rows:
            cells = [row.found(f"{guard}.{kind}") for kind in POLICIES]
            steps, spent = (sum(c[key] for c in cells if c) for key in ("steps", "simulator_steps"))
            cost = f"{spent / steps:.0f}" if spent else ""
            lines.append((row.name, [*map(_count, cells), _earned(cells[2]), cost]))
        _table([*POLICIES, "task policy's return", "simulator steps a step"], lines)
    lines = []
    for row in rows:
        if trained := row.found("training"):
            free = row.return_to_keep()
            kept = row.found("learned.task")
            share = f"{kept['return'] / free['return']:.0%}" if kept and free else ""
            cells = [f"{trained['seconds'] / 60:.1f}", trained["grade"], _earned(free), share]
            lines.append((row.name, cells))
            if "held" in trained:
                print(
                    "\nDubins: holds {held:.1%} of the true set; wrong on {wrong:.2%}".format(
                        **trained
                    )
                )
    _table(["CPU minutes to train", "grade", "return to keep", "kept"], lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    parser.add_argument("environments", nargs="*", default=list(SAFE))
    parser.add_argument("--filter", action="append", choices=EPISODES)
    parser.add_argument("--policy", action="append", choices=POLICIES)
    parser.add_argument("--episodes", type=int)
    parser.add_argument("--table", action="store_true")
    given = parser.parse_args()
    Path(given.folder).mkdir(parents=True, exist_ok=True)
    rows = [Row(name, given.folder) for name in given.environments]
    for row in () if given.table else rows:
        for guard in given.filter or EPISODES:
            row.measure(guard, given.policy or POLICIES, given.episodes or EPISODES[guard])
    print_tables(rows)


if __name__ == "__main__":
    main()
