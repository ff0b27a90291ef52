"""What is to be learned, gathered and checked before any long work."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box

from latent_envs.arrays import Floats, as_floats, as_rows, as_vector
from latent_envs.certification.plant import Experience, Plant
from latent_envs.data import Trajectories
from latent_envs.envs import LatentEnv
from latent_envs.envs.safety import Safety, is_given
from latent_envs.errors import InvalidInputError
from latent_envs.models import LinearModel
from latent_envs.models.custom import require_action_box
from latent_envs.models.origin import Origin, origin_of, storable
from latent_envs.systems import RegulatedSystem, System


@dataclass(frozen=True, kw_only=True)
class Problem:
    """``blank`` is a model with the spaces and operating point, and no weights yet.

    ``equations`` is set if the task is a built-in system's own, so that they describe it.
    """

    blank: LinearModel
    plant: Plant | None
    log: Experience | None
    safety: Safety | None
    equations: RegulatedSystem | None

    def describe(self) -> dict[str, Any]:
        """What a resumed training must have in common with the interrupted one, as JSON data."""
        names = ("operating_state", "operating_action", "action_low", "action_high")
        arrays = {name: getattr(self.blank, name) for name in names}
        return dict(storable({**vars(self.blank.origin), **arrays}))


def pose(
    env: gymnasium.Env[Any, Any] | None,
    data: Trajectories | None,
    *,
    safe: Any,
    operating_point: Any,
    operating_action: Any,
    reset_options: Mapping[str, Any] | None,
    action_bounds: Any,
) -> Problem:
    if env is not None and action_bounds is not None:
        raise InvalidInputError("action bounds come from the environment: give one or the other")
    if env is not None:
        box = require_action_box(env.action_space)
        origin = origin_of(env)
    elif data is not None:
        box, origin = _logged_box(data, action_bounds), Origin()
    else:
        raise InvalidInputError("give an environment (--env), logged runs (--data), or both")
    core = None if env is None else env.unwrapped
    is_plain = isinstance(core, LatentEnv) and not origin.wrappers_beyond()
    system = core.system if is_plain and isinstance(core, LatentEnv) else None
    safety = Safety.parse(safe) if is_given(safe) else _default_safety(system, stepped=data is None)
    plant = None if env is None else Plant(env, safety, reset_options)

    if data is None:
        assert plant is not None
        log, starts = None, plant.sample_starts(64)
    else:
        log = _labelled(data, safety, box, env)
        starts = log.states[log.first] if log.first.sum() >= 10 else log.states
    size = starts.shape[1]
    is_own_task = isinstance(system, RegulatedSystem) and not (
        np.any(operating_point) or np.any(operating_action) or reset_options
    )
    if operating_point is not None:
        state = as_vector(operating_point, size, "the operating point")
    else:
        state = np.zeros(size) if is_own_task else _centre(starts)
    if safety is not None and safety.excludes(state):
        raise InvalidInputError(f"the operating point {state} is not safe")
    if env is not None and (box.low >= box.high).any():
        raise InvalidInputError(f"each input must have low < high, but the actions are {box}")
    if operating_action is not None:
        action = as_vector(operating_action, box.shape[0], "the operating action")
        if not ((box.low < action) & (action < box.high)).all():
            raise InvalidInputError(f"the operating action {action} is not inside {box}")
    else:
        action = np.where((box.low < 0.0) & (box.high > 0.0), 0.0, (box.low + box.high) / 2.0)
    blank = LinearModel(
        action_low=box.low,
        action_high=box.high,
        state_from="observation" if system is None else "info",
        system=system,
        origin=dataclasses.replace(
            origin,
            reset_options=storable(reset_options),
            safety=None if safety is None else safety.to_stored(),
        ),
        operating_state=state,
        operating_action=action,
        gain=np.zeros((len(action), 1)),
        encoder=np.zeros((1, size)),
        decoder=np.zeros((size, 1)),
        dynamics=np.zeros((1, 1)),
        inputs=np.zeros((1, len(action))),
    )
    is_own_task = is_own_task and data is None and safety == Safety(cost=True)
    equations = system if is_own_task and isinstance(system, RegulatedSystem) else None
    return Problem(blank=blank, plant=plant, log=log, safety=safety, equations=equations)


def _default_safety(system: System | None, *, stepped: bool) -> Safety | None:
    if stepped:
        return Safety(cost=True)
    if not isinstance(system, RegulatedSystem):
        return None
    limits = enumerate(system.safe_limits.tolist())
    return Safety(bounds=tuple((index, -limit, limit) for index, limit in limits if limit < np.inf))


def _centre(starts: Floats) -> Floats:
    """The mean start, with each entry that cannot be told from zero set to zero."""
    mean = starts.mean(axis=0)
    return np.where(np.abs(mean) > 0.6 * starts.std(axis=0), mean, 0.0)


def _logged_box(data: Trajectories, bounds: Any) -> Box:
    if bounds is None:
        low, high = data.actions.min(axis=0), data.actions.max(axis=0)
    else:
        ends, _ = as_rows(
            np.transpose(as_floats(bounds, "the action bounds")), 2, "the action bounds"
        )
        if len(ends) not in (1, data.actions.shape[1]) or (ends[:, 0] >= ends[:, 1]).any():
            raise InvalidInputError(
                f"the action bounds must be (low, high) with low < high, got {bounds}"
            )
        low, high = np.broadcast_to(ends, (data.actions.shape[1], 2)).T
    return Box(low.astype(np.float32), high.astype(np.float32))


def _labelled(
    data: Trajectories, safety: Safety | None, box: Box, env: gymnasium.Env[Any, Any] | None
) -> Experience:
    """The log's transitions from safe states, each marked if it ends in an unsafe one."""
    if safety is not None and (safety.cost or safety.termination):
        raise InvalidInputError("a log has no costs or terminations: give bounds or a predicate")
    size = (
        None if env is None or not env.observation_space.shape else env.observation_space.shape[0]
    )
    states, _ = as_rows(data.states, size, "the logged states")
    following, _ = as_rows(data.next_states, states.shape[1], "the logged next states")
    actions, _ = as_rows(data.actions, box.shape[0], "the logged actions")
    excluded = [
        np.array([safety is not None and safety.excludes(state) for state in rows], dtype=bool)
        for rows in (states, following)
    ]
    # An environment clips what it is sent, so that is what a logged action did.
    applied = np.clip(actions, box.low, box.high) if env is not None else actions
    log = Experience(states, applied, following, data.episodes, excluded[1]).select(~excluded[0])
    if not len(log):
        raise InvalidInputError("no logged state is safe")
    return log
