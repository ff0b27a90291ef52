"""The operating point about which a linear model is fitted."""

import numpy as np

from latent_envs.arrays import Floats, as_vector
from latent_envs.errors import InvalidInputError
from latent_envs.families.linear.model import LinearModel
from latent_envs.systems.dynamics import Dynamics
from latent_envs.tasks.problem import Problem


def blank_model(problem: Problem) -> LinearModel:
    """A model with the problem's spaces and operating point, and no weights yet."""
    fields, log, safety = problem.model_fields(), problem.log, problem.task.safety
    box = problem.task.action_space
    if log is None:
        starts = problem.dynamics.require_runner("training").sample_starts(64)
    else:
        starts = log.states[log.first] if log.first.sum() >= 10 else log.states
    size, system = starts.shape[1], Dynamics[None](problem.task.system).equations
    if problem.latent_size is not None and problem.latent_size > size:
        raise InvalidInputError(
            f"latent_dim = {problem.latent_size} is above the state's own size, {size}"
        )
    if problem.operating_point is not None:
        state = as_vector(problem.operating_point, size, "the operating point")
    elif system is None or np.any(problem.operating_action) or problem.task.reset_options:
        state = _centre(starts)
    else:
        state = system.operating_point[0]
    if safety is not None and safety.excludes(state):
        raise InvalidInputError(f"the operating point {state} is not safe")
    if problem.task.stack is not None and (box.low >= box.high).any():
        raise InvalidInputError(f"each input must have low < high, but the actions are {box}")
    if problem.operating_action is not None:
        action = as_vector(problem.operating_action, box.shape[0], "the operating action")
        if not ((box.low < action) & (action < box.high)).all():
            raise InvalidInputError(f"the operating action {action} is not inside {box}")
    elif system is not None and np.array_equal(state, system.operating_point[0]):
        action = system.operating_point[1]
    else:
        action = np.where((box.low < 0.0) & (box.high > 0.0), 0.0, (box.low + box.high) / 2.0)
    return LinearModel(
        **fields,
        operating_state=state,
        operating_action=action,
        gain=np.zeros((len(action), 1)),
        encoder=np.zeros((1, size)),
        decoder=np.zeros((size, 1)),
        dynamics=np.zeros((1, 1)),
        inputs=np.zeros((1, len(action))),
    )


def _centre(starts: Floats) -> Floats:
    """The mean start, with each entry that cannot be told from zero set to zero."""
    mean = starts.mean(axis=0)
    return np.where(np.abs(mean) > 0.6 * starts.std(axis=0), mean, 0.0)
