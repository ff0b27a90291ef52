"""One call from an environment or a log to a certified model."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import gymnasium
import numpy as np

from latent_envs.arrays import as_count, require_choice
from latent_envs.certification.methods import certify
from latent_envs.certification.plant import make_env
from latent_envs.data import Trajectories, read_trajectories
from latent_envs.errors import InvalidInputError, TrainingError
from latent_envs.extras import require
from latent_envs.files import PathLike
from latent_envs.learning.checkpoint import Checkpoint
from latent_envs.learning.linear.identify import lasting_modes
from latent_envs.learning.linear.training import LinearTrainer
from latent_envs.learning.neural.options import NeuralOptions
from latent_envs.learning.problem import Problem, pose
from latent_envs.models import LatentModel, LearnedModel
from latent_envs.models.origin import storable

Model = TypeVar("Model", bound=LatentModel)

ARCHITECTURES = ("auto", "linear", "paper")


def train(
    env: str | gymnasium.Env[Any, Any] | None = None,
    latent_dim: int | str = "auto",
    *,
    data: Trajectories | PathLike | None = None,
    safe: Any = None,
    operating_point: Any = None,
    operating_action: Any = None,
    reset_options: Mapping[str, Any] | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    action_bounds: Any = None,
    architecture: str = "auto",
    env_steps: int = 120_000,
    prove: bool | None = None,
    seed: int = 0,
    paper_options: Mapping[str, Any] | None = None,
    checkpoint: PathLike | None = None,
    report: Callable[[str], None] | None = None,
) -> LearnedModel:
    """Learn an encoder, latent dynamics, a controller and a certificate, or raise TrainingError.

    Args:
        env: An environment or its id, with vector observations and a bounded box of actions.
        latent_dim: The latent size, or ``"auto"`` for the smallest that gives a certificate.
        data: Logged runs or their file. ``env`` is then not stepped, and may be left out.
        safe: ``{index: (low, high)}`` on the observation, a predicate of it, ``"cost"``
            (the default), ``"not-terminated"``, or a list of these.
        operating_point: The observation to hold; by default the mean start.
        operating_action: The action that holds it; by default it is estimated.
        reset_options: Passed to ``env.reset``.
        env_kwargs: Passed to ``gymnasium.make`` with the id.
        action_bounds: ``(low, high)`` when there is no ``env``; by default the log's range.
        architecture: ``"linear"``, or the ``"paper"``'s networks, which need torch and a built-in
            system. ``"auto"`` takes the paper's if a linear encoder of this size cannot be exact.
        env_steps: How many steps explore the environment for a linear model.
        prove: Whether to end in a proof. By default, a linear model of a built-in system does.
        seed: Fixes every random choice.
        paper_options: Fields of ``NeuralOptions``: sizes, loss weights and domains.
        checkpoint: A file that keeps each finished stage, and from which training resumes.
            Delete it once the model is saved.
        report: Called with a line of text at each stage.
    """
    require_choice(architecture, ARCHITECTURES, "architecture")
    size = None if latent_dim == "auto" else as_count(latent_dim, 'latent_dim (if not "auto")')
    seed = as_count(seed, "seed", at_least=0)
    env_steps = as_count(env_steps, "env_steps", at_least=2000)
    if env_kwargs and not isinstance(env, str):
        raise InvalidInputError("env_kwargs go with an environment's id")
    if not (env is None or isinstance(env, str | gymnasium.Env)):
        raise InvalidInputError(f"env must be one Gymnasium environment or its id, got {env!r}")
    problem = pose(
        make_env(env, env_kwargs) if isinstance(env, str) else env,
        data if data is None or isinstance(data, Trajectories) else read_trajectories(data),
        safe=safe,
        operating_point=operating_point,
        operating_action=operating_action,
        reset_options=reset_options,
        action_bounds=action_bounds,
    )
    if size is not None and size > problem.blank.state_size:
        raise InvalidInputError(
            f"latent_dim = {size} is above the state's own size, {problem.blank.state_size}"
        )
    system = problem.equations
    if architecture == "auto":
        too_small = (
            system is not None and size is not None and size < lasting_modes(system.linearise()[0])
        )
        architecture = "paper" if too_small or paper_options else "linear"
    if system is None and (prove or architecture == "paper"):
        raise InvalidInputError(
            f"{'a proof' if prove else 'the paper architecture'} needs the equations of a built-in "
            "system, with its own safe set and starts, and no log"
        )
    if architecture == "paper":
        model = _train_paper(problem, size, dict(paper_options or {}), seed, checkpoint, prove)
    elif paper_options:
        raise InvalidInputError(f"{', '.join(paper_options)}: only for the paper architecture")
    else:
        find_rest = system is None and operating_action is None
        options = {"latent_dim": size, "seed": seed, "env_steps": env_steps, "prove": prove}
        # A log takes no steps of the environment, so there is nothing worth keeping.
        path = checkpoint if problem.log is None else None
        saved = Checkpoint(path, {"architecture": "linear", **options, **problem.describe()})
        if saved.results and report is not None:
            report(f"resuming from {path}")
        trainer = LinearTrainer(
            saved=saved,
            blank=problem.blank,
            latent_size=size,
            find_rest=find_rest,
            rng=np.random.default_rng([seed, 0x71A]),
            report=report or (lambda line: None),
        )
        model = _train_linear(problem, trainer, env_steps, prove)
    settings: dict[str, Any] = {"architecture": architecture, "seed": seed}
    if architecture == "linear":
        settings.update(
            {"logged_steps": len(problem.log)} if problem.log else {"env_steps": env_steps}
        )
    return with_recipe(model, **settings)


def with_recipe(model: Model, **entries: Any) -> Model:
    """The same model and certificates, with more in its record of how it was made."""
    recorded = dataclasses.replace(model, recipe={**model.recipe, **storable(entries)})
    return recorded.with_certificates(
        *(
            certificate.revised(grade=certificate.grade)
            for certificate in model.certificates.values()
        )
    )


def _train_linear(
    problem: Problem, trainer: LinearTrainer, steps: int, prove: bool | None
) -> LearnedModel:
    if problem.log is not None:
        return trainer.from_log(problem.log, problem.safety)
    assert problem.plant is not None
    if problem.equations is None:
        return trainer.from_environment(problem.plant, steps)
    return trainer.from_equations(
        problem.plant, steps, problem.equations, proves=prove is not False
    )


def _train_paper(
    problem: Problem,
    size: int | None,
    settings: dict[str, Any],
    seed: int,
    checkpoint: PathLike | None,
    prove: bool | None,
) -> LearnedModel:
    for name in settings:
        require_choice(
            name, [item.name for item in dataclasses.fields(NeuralOptions)], "a paper option"
        )
    options = NeuralOptions(**settings if size is None else {**settings, "latent_dim": size})
    require("torch", "learn")
    from latent_envs.learning.neural.training import train_neural

    assert problem.equations is not None
    model = train_neural(problem.equations, options, seed=seed, checkpoint=checkpoint)
    if not prove:
        return model
    verdict = certify(model, "proved")
    if verdict.outcome != "proved":
        raise TrainingError(f"the proof ended as {verdict.outcome}: {verdict.reason}")
    return model.with_certificates(verdict.certificate)
