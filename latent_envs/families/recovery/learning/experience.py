"""Stepping an environment through ``reset`` and ``step`` alone, and keeping what happened."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from latent_envs.arrays import Array, Bools, Floats, require_finite
from latent_envs.compiled import compiled
from latent_envs.families.recovery import kernels
from latent_envs.spaces import ActionCoding, Layout
from latent_envs.tasks.memory import Memory
from latent_envs.tasks.safety import Safety
from latent_envs.tasks.steps import five_values
from latent_envs.tasks.task import Env

# No episode of training is longer.
LONGEST_EPISODE = 1000


@dataclass(frozen=True)
class World:
    """All that training may use. ``layout`` and ``memory`` make states of observations."""

    env: Env
    safety: Safety
    policies: Sequence[Any]
    reset_options: Mapping[str, Any] | None
    layout: Layout = field(default_factory=Layout)
    memory: Memory | None = None


class Steps(NamedTuple):
    """Transitions in the order of time. ``last`` marks the end of an unbroken run."""

    states: Array
    actions: Array
    following: Array
    violated: Bools
    by_backup: Bools
    by_policy: Bools
    last: Bools

    @property
    def size(self) -> int:
        return len(self.states)

    @property
    def goes_on(self) -> Bools:
        """Whether this step and the one before it were both violations."""
        return np.asarray(self.violated & np.roll(self.violated & ~self.last, 1))

    @property
    def linked(self) -> Bools:
        """Whether the backup took the next step, from where this one ended."""
        return np.asarray(np.append(self.by_backup[1:], False) & ~self.last)


def joined(parts: Sequence[Steps], most: int | None = None) -> Steps:
    """The last ``most`` steps of these."""
    return Steps(*(np.concatenate(column)[-(most or 0) :] for column in zip(*parts, strict=True)))


@compiled
def discounted_costs(
    violated: Bools, linked: Bools, costs: Array, later: Array, discount: float, trace: float
) -> Array:
    """λ-returns, in which a violation costs 1. ``later`` estimates them after each step.

    G = 1 after a violation, else cost + γ·((1 − λ)·later + λ·G⁺) along a link, and cost + γ·later
    at its end.
    """
    returns, total = np.empty(len(violated), np.float32), 0.0
    for row in range(len(violated) - 1, -1, -1):
        share = trace if linked[row] else 0.0
        total = costs[row] + discount * ((1.0 - share) * later[row] + share * total)
        total = 1.0 if violated[row] else total
        returns[row] = total
    return returns


class Runner:
    """One environment, with flat states and actions. It records every step."""

    def __init__(self, world: World, rng: np.random.Generator) -> None:
        self.world, self.rng = world, rng
        self.coding = ActionCoding(world.env.action_space)
        self._rows: list[tuple[Floats, Floats, Floats, bool, bool, bool]] = []
        self._ends: list[int] = []
        self.seed = 0
        self.age, self.steps, self.ended = 0, 0, True

    def _see(self, observation: Any, sent: Floats | None = None) -> None:
        self.observation, memory = observation, self.world.memory
        state = np.array(self.world.layout(observation), dtype=np.float64)
        if memory is not None:
            state = memory.begin(state) if sent is None else memory.advance(self.state, sent, state)
        self.state: Floats = state

    def reset(self, seed: int | None = None) -> None:
        """An earlier ``seed`` repeats that start."""
        self.seed = int(self.rng.integers(2**31)) if seed is None else seed
        options = copy.deepcopy(dict(self.world.reset_options or {})) or None
        self._see(self.world.env.reset(seed=self.seed, options=options)[0])
        require_finite(self.state, "the observation that reset gave")
        self.age, self.ended = 0, False
        self._ends.append(len(self._rows))

    def step(self, action: Floats, *, by_backup: bool = False, by_policy: bool = False) -> bool:
        """Take the step, and say whether it was a violation."""
        before, coding = self.state, self.coding
        sent = coding.sendable(coding.actions(action))
        observation, _, terminated, truncated, info = five_values(self.world.env.step(sent))
        self._see(observation, action)
        violated = self.world.safety.violated(observation, terminated, info)
        # Steps are kept as float32, with room for their squares.
        if not math.sqrt(self.state @ self.state) < 1e15:
            self.state, violated, terminated = before, True, True
        self.age, self.steps = self.age + 1, self.steps + 1
        self.ended = bool(terminated or truncated) or self.age >= LONGEST_EPISODE
        self._rows.append((before, action, self.state, violated, by_backup, by_policy))
        return violated

    def backup_action(self, data: Floats, noise: float) -> Floats:
        """That of a packed model, with noise of this size on its outputs."""
        draw = self.rng.gumbel if self.coding.discrete else self.rng.normal
        return kernels.noisy_backup(data, self.state, draw(0.0, noise, self.coding.feature_size))

    def recorded(self) -> Steps:
        states, actions, following, *flags = zip(*self._rows, strict=True)
        last = np.zeros(len(states) + 1, bool)
        last[[*self._ends, len(states)]] = True
        violated, by_backup, by_policy = np.array(flags, bool)
        return Steps(
            np.array(states, np.float32),
            np.array(actions, np.float64),
            np.array(following, np.float32),
            violated,
            by_backup,
            by_policy,
            last[1:],
        )


def log_uniform(rng: np.random.Generator, low: float, high: float) -> int:
    return int(low * (high / low) ** rng.random())
