"""One call from an environment or a log to a certified model."""

import itertools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium

from latent_envs import registry
from latent_envs.arrays import as_count, as_number, require_choice
from latent_envs.data import Trajectories, read_trajectories
from latent_envs.errors import InvalidInputError, MissingExtraError, TrainingError
from latent_envs.files import PathLike
from latent_envs.learning.checkpoint import architecture_of
from latent_envs.models import LatentModel, grading
from latent_envs.policies import require_policy
from latent_envs.systems import System
from latent_envs.tasks.problem import Problem, pose
from latent_envs.tasks.safety import is_given
from latent_envs.tasks.task import make_task

if TYPE_CHECKING:
    from minari import MinariDataset


def train(
    env: str | gymnasium.Env[Any, Any] | System | None = None,
    latent_dim: int | str = "auto",
    *,
    data: "Trajectories | PathLike | MinariDataset | None" = None,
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
    policies: Any = (),
    effort: float = 1.0,
    jobs: int = 1,
    history: int | None = None,
    encoder: Any = None,
) -> LatentModel:
    """Learn an encoder, latent dynamics, a controller and a certificate, or raise TrainingError.

    Args:
        env: An environment or its id, or a ``System``. Its observations are vectors, ``uint8``
            pictures or a ``Dict``; its actions a bounded ``Box``, ``Discrete`` or
            ``MultiDiscrete``.
        latent_dim: The latent size, or ``"auto"`` for the smallest that gives a certificate.
        data: Logged runs, their file, or a Minari data set or its folder. ``env`` is then not
            stepped, and may be left out.
        safe: ``{index: (low, high)}`` on the observation, a predicate of it, ``"cost"``
            (the default), ``"not-terminated"``, or a list of these.
        operating_point: The observation to hold; by default the mean start.
        operating_action: The action that holds it; by default it is estimated.
        reset_options: Passed to ``env.reset``.
        env_kwargs: Passed to ``gymnasium.make`` with the id.
        action_bounds: ``(low, high)`` when there is no ``env``; by default the log's range.
        architecture: A family's name: ``"linear"``; the ``"paper"``'s networks, which need a
            system's equations; or ``"recovery"``, which needs no operating point. ``"auto"`` tries
            each family that suits the problem, in that order. ``"widest"`` gives a linear model
            with a larger set, for a ``RegulatedSystem`` with one input. Equations with a sensor
            error or a delay get the ``"sensed"`` family, which proves a linear model for them.
        env_steps: How many steps explore the environment for a linear model.
        prove: Whether to end in a proof. By default, a linear model of a system's equations does.
        seed: Fixes every random choice.
        paper_options: Fields of ``NeuralOptions``: sizes, loss weights and domains.
        checkpoint: A file that keeps each finished stage, and from which training resumes.
            Delete it once the model is saved.
        report: Called with a line of text at each stage.
        policies: Callables on one observation, or objects with ``predict``. Training covers where
            they go, so that the filter leaves them room.
        effort: Scales the steps and updates that a backup policy and its barrier are trained for.
            For ``System.from_equations``, it scales the search for a set and the prover's time.
        jobs: How many of joblib's workers collect their episodes; -1 is one a core.
        history: How many of the last observations a recovery model reads, with the actions between
            them. By default it is 3 for pictures, and else 1.
        encoder: A frozen function or torch module, which makes features of one observation. The
            model's file cannot hold it, so give it to ``load_model`` again.
    """
    require_choice(architecture, ("auto", *registry.FAMILIES), "architecture")
    size = None if latent_dim == "auto" else as_count(latent_dim, 'latent_dim (if not "auto")')
    if isinstance(env, System):
        env, env_kwargs = env.make_env(**(env_kwargs or {})), None
    if env is None and env_kwargs:
        raise InvalidInputError("env_kwargs go with an environment's id")
    safe = "cost" if data is None and not is_given(safe) else safe
    asked: dict[str, Any] = {"env_kwargs": env_kwargs, "safe": safe, "reset_options": reset_options}
    problem = pose(
        None if env is None else make_task(env, stepped=data is None, **asked),
        data if data is None or isinstance(data, Trajectories) else read_trajectories(data),
        action_bounds,
        safe=safe,
        latent_size=size,
        operating_point=operating_point,
        operating_action=operating_action,
        env_steps=as_count(env_steps, "env_steps", at_least=2000),
        prove=prove,
        seed=as_count(seed, "seed", at_least=0),
        options=dict(paper_options or {}),
        checkpoint=checkpoint,
        report=report or (lambda line: None),
        policies=_listed(() if policies is None else policies),
        effort=as_number(effort, "effort", above=0.0),
        jobs=jobs if jobs == -1 else as_count(jobs, "jobs (if not -1)"),
        history=None if history is None else as_count(history, "history"),
        encoder=encoder,
    )
    if problem.needs_senses and (architecture not in ("auto", "recovery") or prove):
        raise InvalidInputError("history and encoder go with a recovery model, which has no proof")
    if prove and not (problem.sensed_equations and architecture in ("auto", "sensed")):
        problem.dynamics.require_equations("a proof")
    name, model = _first_that_trains(problem, architecture)
    runner, origin = problem.dynamics.runner, model.origin
    if runner is not None and origin is not None and model.system is None:
        origin = runner.task.origin
    recipe = {**model.recipe, "architecture": name, "seed": problem.seed}
    return grading.restamped(model, origin=origin, recipe=recipe)


def _listed(policies: Any) -> tuple[Any, ...]:
    listed = tuple(policies) if isinstance(policies, list | tuple) else (policies,)
    for index, policy in enumerate(listed):
        require_policy(policy, f"policies[{index}]")
    return listed


def _first_that_trains(problem: Problem, architecture: str) -> tuple[str, LatentModel]:
    families = registry.FAMILIES
    names = [architecture]
    sees = problem.needs_senses or (problem.has_pictures and not problem.needs_rest_point)
    if architecture == "auto" and sees:
        names = ["recovery"]
    elif architecture == "auto":
        names = [name for name in families if families[name].suits(problem)]
        # Where none suits, the simplest says why.
        names = names or ["linear"]
        if (system := problem.dynamics.equations) is not None and not system.is_centred:
            # Who gives equations expects a proof, and would not notice a weaker kind of model.
            names = names[:1]
        names = ["sensed"] if "sensed" in names else names
    if (resumed := architecture_of(problem.checkpoint)) in names:
        names = names[names.index(resumed) :]
    for name, following in itertools.pairwise(names):
        try:
            return name, families[name].train(problem)
        except TrainingError as error:
            try:
                families[following].require_extras()
            except MissingExtraError as missing:
                raise TrainingError(f"{error}. A {following} model may do. {missing}") from error
            problem.report(f"no {name} model: {error}. Trying a {following} model")
            if problem.checkpoint is not None and architecture_of(problem.checkpoint) == name:
                Path(problem.checkpoint).unlink()
    return names[-1], families[names[-1]].train(problem)
