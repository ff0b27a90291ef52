"""A backup for a system that no held action keeps safe, such as an upright pole.

It is the LQR of a linear model that is fitted in the copy. Nothing rests on that model: the
feedback only suggests plans, which are checked like any other.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from latent_envs.arrays import Array, Floats
from latent_envs.control.lqr import discrete_lqr
from latent_envs.errors import InvalidInputError
from latent_envs.rollout.actions import Actions, Choices
from latent_envs.rollout.plans import Checker, Plan

# For how many horizons a backup must keep an episode's first state safe.
LASTING = 5
# Each round of the fit runs under the feedback of the one before, and so for longer.
_RUN_LENGTHS = (10, 50, 100)
_MOST_FEATURES = 64


@dataclass(frozen=True, eq=False)
class Feedback:
    """u = gains·observation + offset, where ±1 stands for the bounds of the actions."""

    space: spaces.Space[Any]
    actions: Actions
    gains: Floats
    offset: Floats

    def features(self, observation: Any) -> Floats:
        return np.array(spaces.flatten(self.space, observation), float)

    def __call__(self, observation: Any, info: dict[str, Any]) -> Array:
        return self.actions.scaled(self.gains @ self.features(observation) + self.offset)


def find_feedback(checker: Checker, space: Any, rng: np.random.Generator) -> Feedback | None:
    """Feedback that lasts from the present state, if this way finds one."""
    if not space.is_np_flattenable or (size := spaces.flatdim(space)) > _MOST_FEATURES:
        return None
    actions = checker.standard.actions
    policy = Feedback(
        space, actions, np.zeros((actions.low.size, size)), np.zeros(actions.low.size)
    )
    start = policy.features(checker.now.observation)
    rows: list[Floats] = []
    for length in _RUN_LENGTHS:
        for _ in range(size + actions.low.size):
            rows += _shaken_run(checker, policy, length, rng)
        if not rows:
            return None
        # x⁺ = Ax + Bu + c, with x measured from the start.
        states, inputs, following = np.hsplit(np.array(rows), [size, -size])
        causes = np.column_stack([states - start, inputs, np.ones(len(rows))])
        fit = np.linalg.lstsq(causes, following - start, rcond=None)[0].T
        dynamics, effects, drift = fit[:, :size], fit[:, size:-1], fit[:, -1]
        rest = np.linalg.lstsq(np.hstack([np.eye(size) - dynamics, -effects]), drift, rcond=1e-3)[0]
        try:
            gains = -discrete_lqr(dynamics, effects)[0]
        except InvalidInputError:
            return None
        policy = Feedback(space, actions, gains, rest[size:] - gains @ (start + rest[:size]))
    return policy if checker.lasts(Plan((), policy), LASTING) else None


def _shaken_run(
    checker: Checker, policy: Feedback, length: int, rng: np.random.Generator
) -> list[Floats]:
    """Rows (x, u, x⁺) of the policy with noise on its actions, and a bias that moves it about."""
    causes: list[Floats] = []
    bias = rng.uniform(-0.2, 0.2, policy.offset.shape)

    def shaken(observation: Any, info: dict[str, Any]) -> Array:
        state = policy.features(observation)
        signals = policy.gains @ state + policy.offset + bias + rng.uniform(-0.3, 0.3, bias.shape)
        signals = np.sign(signals) if isinstance(policy.actions, Choices) else signals.clip(-1, 1)
        causes.append(np.concatenate([state, signals]))
        return policy.actions.scaled(signals)

    run = [policy.features(now.observation) for now in checker.follow(Plan((), shaken), length)]
    return [np.concatenate(pair) for pair in zip(causes, run, strict=False)]
