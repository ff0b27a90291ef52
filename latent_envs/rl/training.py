"""One training run of PPO or SAC."""

import copy
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

from stable_baselines3.common.logger import Logger, configure
from stable_baselines3.common.vec_env import VecEnv, VecMonitor, VecNormalize

from latent_envs.agents.interface import Interface, protect, with_vectors
from latent_envs.agents.sb3 import Normalisation, SB3Agent
from latent_envs.arrays import as_count, require_choice
from latent_envs.errors import InvalidInputError
from latent_envs.files import PathLike
from latent_envs.models import ModelLike, load_model
from latent_envs.models.plan_certificate import ROLLOUT
from latent_envs.rl.algorithms import ALGORITHMS, DISCOUNT
from latent_envs.rl.callback import SafetyCallback
from latent_envs.rl.environments import make_envs
from latent_envs.rl.vec_env import SB3VecEnv
from latent_envs.spaces import is_discrete
from latent_envs.tasks.origin import storable
from latent_envs.wrappers.vector import LatentObservation


class Training:
    """A run of PPO or SAC behind a filter. Building it checks the options, and ``run`` trains.

    Args:
        env_id: A Gymnasium id.
        algo: ``"ppo"`` or ``"sac"``.
        filter: ``"cbf"``, ``"lyapunov"``, ``"rollout"``, ``"paper"`` or ``"none"``.
        model: The model of the filter and of a latent observation. By default, the environment's
            own.
        penalty: What is taken from the reward of each step on which the filter intervenes.
        observation: ``"raw"`` is the environment's own, and ``"latent"`` is z = E(x). ``"full"`` is
            the raw one, except on the two cars, where it holds relative positions.
        action: ``"raw"`` is the environment's own. ``"task"`` is the same, except on the two cars,
            where it is a velocity.
        steps: How many steps to train for. By default, 300,000 for PPO and 60,000 for SAC.
        n_envs: How many copies run side by side. By default, 16 for PPO and 4 for SAC.
        seed: Fixes the learner and the environments.
        normalise: Whether to train under ``VecNormalize``.
        env_kwargs: The environment's keyword arguments.
        reset_options: Passed to ``env.reset``.
        safe: What is safe, as for ``train``. It replaces ``info["cost"]``.
        settings: Arguments of Stable-Baselines3's class, which replace ours.
        log: A folder in which to write ``progress.csv``.

    Examples:
        >>> from latent_envs.rl import Training
        >>> agent = Training("LatentTwoCar-v0", steps=256, n_envs=2).run()
    """

    def __init__(
        self,
        env_id: str,
        algo: str = "ppo",
        *,
        filter: str = "cbf",
        model: ModelLike | None = None,
        penalty: float = 0.0,
        observation: str = "full",
        action: str = "task",
        steps: int | None = None,
        n_envs: int | None = None,
        seed: int = 0,
        normalise: bool = True,
        env_kwargs: dict[str, Any] | None = None,
        reset_options: dict[str, Any] | None = None,
        safe: Any = None,
        settings: dict[str, Any] | None = None,
        log: PathLike | None = None,
    ) -> None:
        require_choice(algo, ALGORITHMS, "algo")
        algorithm = ALGORITHMS[algo]
        self.steps = as_count(algorithm.steps if steps is None else steps, "steps")
        n_envs = as_count(algorithm.n_envs if n_envs is None else n_envs, "n_envs")
        if as_count(seed, "seed", at_least=0) >= 2**32:
            raise InvalidInputError(f"seed must be below 2**32, got {seed}")
        interface = Interface(observation, action)
        model = None if model is None else load_model(model)
        if model is not None and model.task.is_about(env_id):
            env_kwargs = model.task.arguments(env_kwargs)
        envs = make_envs(env_id, n_envs, env_kwargs or {}, model, reset_options, safe)
        if algo == "sac" and is_discrete(envs.single_action_space):
            envs.close()
            raise InvalidInputError('SAC needs continuous actions: use the algorithm "ppo"')
        # Whatever the safe set is, these environments report it as their cost.
        envs = protect(
            envs, filter, model, penalty, **{"safe": "cost"} if filter == ROLLOUT else {}
        )
        self._interface = _with_encoder(interface, envs, model)
        env: VecEnv = VecMonitor(SB3VecEnv(with_vectors(self._interface.wrap(envs))))
        settings = {"gamma": DISCOUNT, **copy.deepcopy(algorithm.settings), **(settings or {})}
        if normalise:
            env = VecNormalize(env, gamma=settings["gamma"])
        self.algorithm = algorithm.build("MlpPolicy", env, seed=seed, device="cpu", **settings)
        self.algorithm.set_logger(_logger(log))
        self.safety = SafetyCallback()
        self._recipe = {
            "env": env_id,
            "env_kwargs": storable(env_kwargs or {}),
            "algo": algo,
            "filter": filter,
            "penalty": penalty,
            "n_envs": n_envs,
            "seed": seed,
        }

    @property
    def agent(self) -> SB3Agent:
        """The agent as far as it has been trained."""
        normalisation = Normalisation.of(self.algorithm.get_vec_normalize_env())
        recipe = {**self._recipe, "steps": self.algorithm.num_timesteps, **self.safety.totals}
        return SB3Agent(self.algorithm, self._interface, normalisation, recipe)

    def run(self, on_progress: Callable[[float], None] | None = None) -> SB3Agent:
        """Train. ``on_progress`` is given the number of steps done.

        Args:
            on_progress: Called with the number of steps done so far.
        """
        self.safety.on_progress = on_progress
        try:
            self.algorithm.learn(self.steps, callback=self.safety)
            # SAC logs only every few episodes, and the last steps must count too.
            self.safety.record()
            self.algorithm.dump_logs()
        finally:
            self.algorithm.logger.close()
            self.algorithm.get_env().close()
        return self.agent


def _with_encoder(interface: Interface, envs: Any, model: ModelLike | None) -> Interface:
    """Fix the encoder that the agent will be saved with."""
    if interface.observation != "latent":
        return interface
    encoder = LatentObservation(envs, model).model
    if encoder.hand_written:
        raise InvalidInputError(
            "a model made of functions cannot be saved with an agent: train on the full "
            "observation, or wrap the environment in LatentObservation yourself"
        )
    return dataclasses.replace(interface, model=encoder)


def _logger(folder: PathLike | None) -> Logger:
    if folder is None:
        return Logger(None, [])
    if Path(folder, "progress.csv").exists():
        raise InvalidInputError(
            f"{folder} holds the progress.csv of another run: pick a new folder"
        )
    try:
        return configure(str(folder), ["csv"])
    except OSError as error:
        raise InvalidInputError(f"cannot write the log in {folder}: {error.strerror}") from error
