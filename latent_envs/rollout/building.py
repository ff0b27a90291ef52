"""From a user's arguments to the shield of one environment."""

from numbers import Real
from typing import Any

from latent_envs.arrays import as_count
from latent_envs.models import LatentModel
from latent_envs.rollout.actions import actions_of
from latent_envs.rollout.backups import ModelBackup, Recovering, policy_backups
from latent_envs.rollout.plans import Backup, Standard
from latent_envs.rollout.shield import Shield
from latent_envs.rollout.simulator import Simulator
from latent_envs.tasks.safety import Safety, is_given
from latent_envs.tasks.task import COST

# The least default horizons. A held action soon shows where it leads. A policy can put a failure
# off for long, and only a model can say whether it has recovered by then.
_HOLDING, _WITH_MODEL, _WITH_POLICY = 20, 50, 100
# A barrier that was learned from its backup's recoveries can tell soon whether one is under way.
_WITH_RECOVERY, _DEADLINE = 25, 60
_ONE_SECOND_UNKNOWN, _MOST = 50, 200


def build_shield(
    simulator: Simulator,
    model: LatentModel | None,
    *,
    safe: Any,
    backup: Any,
    horizon: int | None,
    draws: int,
) -> Shield:
    """What the user leaves open comes from the model, if there is one."""
    env, actions = simulator.env, actions_of(simulator.env)
    stored = None if model is None else model.task.origin.safety
    safety = (
        Safety.parse(safe) if is_given(safe) else Safety.from_stored(stored) if stored else COST
    )
    backups: list[Backup] = []
    least, recovered = _HOLDING, None
    if backup is not None:
        backups, least = [*policy_backups(backup, actions)], _WITH_POLICY
    elif model is not None:
        own = ModelBackup(model, actions, env.observation_space)
        backups, least, recovered = [own], _WITH_MODEL, own.has_recovered
    usual, deadline = min(max(_steps_in_a_second(env.unwrapped), least), _MOST), 0
    if recovered is not None and isinstance(model, Recovering):
        usual, deadline = _WITH_RECOVERY, _DEADLINE
    standard = Standard(
        safety=safety.over(env.observation_space),
        actions=actions,
        horizon=as_count(usual if horizon is None else horizon, "horizon"),
        deadline=deadline,
        draws=as_count(draws, "draws"),
        recovered=recovered,
    )
    return Shield(simulator, standard, backups)


def _steps_in_a_second(core: Any) -> int:
    step = getattr(core, "dt", None)
    return (
        round(1.0 / float(step))
        if isinstance(step, Real) and float(step) > 0.0
        else _ONE_SECOND_UNKNOWN
    )
