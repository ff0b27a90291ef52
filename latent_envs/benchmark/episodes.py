"""Playing a scenario's episodes. Each depends on the seed and its own index only."""

import contextlib
import copy
import os
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from latent_envs.agents.ppo_attacker import PPOAttacker
from latent_envs.benchmark.policies import (
    Policy,
    attacker_steps,
    load_policy,
    seed_global_generators,
)
from latent_envs.benchmark.recorder import Episode, Moment, Recorder
from latent_envs.benchmark.scenario import Scenario, blaming
from latent_envs.benchmark.score import Tally
from latent_envs.benchmark.stack import build_stack, safety_of
from latent_envs.envs import LatentEnv
from latent_envs.errors import CertificateExitWarning


def episode_seeds(seed: int, index: int) -> tuple[int, int]:
    """Independent seeds for the environment and the agent. Every row gets the same ones."""
    first, second = np.random.SeedSequence(seed, spawn_key=(index,)).generate_state(2)
    return int(first), int(second)


def _attacker(scenario: Scenario, steps: int) -> Policy:
    """Train behind this row's filter, on other episodes than those that are scored."""
    seed = int(np.random.SeedSequence(scenario.seed).generate_state(1)[0])
    with contextlib.closing(build_stack(scenario)[0]) as env, warnings.catch_warnings():
        warnings.simplefilter("ignore", CertificateExitWarning)
        safety, options = safety_of(scenario, env), scenario.reset_options
        attacker = PPOAttacker(env, safety, steps=steps, seed=seed, reset_options=options)
    return Policy(lambda env, model, seed: attacker)


class Player:
    """One scenario's environment and agent."""

    def __init__(self, scenario: Scenario) -> None:
        self._options, self._seed = scenario.reset_options, scenario.seed
        steps = attacker_steps(scenario.agent)
        self._policy = load_policy(scenario.agent) if steps is None else _attacker(scenario, steps)
        stack, self._model = build_stack(scenario)
        monitored = self._model is not None or scenario.filter != "none"
        self.recorder = Recorder(stack, safety_of(scenario, stack), monitored=monitored)
        self.env = self._policy.wrap(self.recorder)

    def steps(self, index: int) -> Iterator[None]:
        """Play one episode, pausing after the reset and after each step."""
        env_seed, agent_seed = episode_seeds(self._seed, index)
        env = self.env
        seed_global_generators(agent_seed)
        env.action_space.seed(agent_seed)
        options = None if self._options is None else copy.deepcopy(dict(self._options))
        observation, _ = env.reset(seed=env_seed, options=options)
        act = self._policy.start(env, self._model, agent_seed)
        terminated = truncated = False
        yield
        while not (terminated or truncated):
            observation, _, terminated, truncated, _ = env.step(act(observation))
            yield

    def play(self, index: int) -> Episode:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CertificateExitWarning)  # The rows count each exit.
            for _ in self.steps(index):
                pass
        return self.recorder.episode

    def close(self) -> None:
        self.env.close()


def play_chunk(scenario: Scenario, indices: range, folder: str) -> Tally:
    """A worker's task. Users' names are relative to ``folder``, where a machine has it."""
    tally = Tally()
    with (
        contextlib.chdir(folder if os.path.isdir(folder) else os.curdir),
        contextlib.closing(Player(scenario)) as player,
    ):
        for index in indices:
            with blaming(f"{scenario}, episode {index}"):
                tally.add(Tally.of(player.play(index), index))
    return tally


def replay(scenario: Scenario, index: int) -> tuple[Episode, list[Moment], Sequence[str] | None]:
    """Play one episode again, and keep every step. The last item names the observations."""
    moments: list[Moment] = []
    with contextlib.closing(Player(scenario)) as player:
        player.recorder.moments = moments
        core = player.env.unwrapped
        names = core.system.state_names if isinstance(core, LatentEnv) else None
        return player.play(index), moments, names
