"""``--sweep NAME=VALUES``: the values that the true environment takes while the model stays."""

import math
from numbers import Real
from typing import Any

from latent_envs.benchmark.stack import DISTURBANCE
from latent_envs.envs import LatentEnv
from latent_envs.errors import InvalidInputError
from latent_envs.models import LatentModel
from latent_envs.systems.sensing import EXACT, SENSING_ARGUMENTS
from latent_envs.tasks.task import Env
from latent_envs.tasks.values import defaults_of

_DEFAULT_SIZES = "0x,1x,1.5x,2x,4x,16x,48x"
_DEFAULT_CONSTANTS = "0.25x,0.5x,0.9x,1x,1.1x,2x,4x"


def _constants(env: Env) -> dict[str, Any]:
    """The keyword arguments that an environment is known to take, with their present values."""
    core = env.unwrapped
    known = defaults_of(core)
    known |= {} if core.spec is None else core.spec.kwargs
    if not isinstance(core, LatentEnv):
        return known
    sensing = core.system.sensing or EXACT
    return (
        known | {name: getattr(sensing, name) for name in SENSING_ARGUMENTS} | core.system.constants
    )


def _numeric(env: Env) -> list[str]:
    return [name for name, value in _constants(env).items() if isinstance(value, Real)]


def why_no_sweep(name: str, env: Env) -> str | None:
    """Why a built-in environment cannot be swept over this name. Others answer for themselves."""
    if not isinstance(env.unwrapped, LatentEnv) or name in (DISTURBANCE, *_numeric(env)):
        return None
    return f"it has {', '.join([DISTURBANCE, *env.unwrapped.system.constants, *SENSING_ARGUMENTS])}"


def nominal_value(name: str, env: Env, model: LatentModel | None) -> float | None:
    """The value that the model expects; for the disturbance, the largest that it covers."""
    value = _constants(env).get(name)
    if name == DISTURBANCE and isinstance(env.unwrapped, LatentEnv):
        covered = None if model is None else model.certificate.disturbance_bound
        value = covered or env.unwrapped.system.disturbance_bound
    return float(value) if isinstance(value, Real) else None


def sweep_name(text: str) -> str:
    name = text.partition("=")[0].strip()
    if not name.isidentifier():
        raise InvalidInputError(f"--sweep takes NAME or NAME=V1,V2,..., got {text!r}")
    return name


def sweep_values(text: str, nominal: float | None) -> list[float]:
    """The values in ``NAME=1,2.5,3x``, in order. ``3x`` is three times the nominal value."""
    name = sweep_name(text)
    default = _DEFAULT_SIZES if name == DISTURBANCE else _DEFAULT_CONSTANTS
    values = set()
    for word in (text.partition("=")[2] if "=" in text else default).split(","):
        word = word.strip()
        try:
            value = float(word.removesuffix("x"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InvalidInputError(f"--sweep {name}: {word!r} is not a number, nor one like 2x")
        if word.endswith("x"):
            if not nominal:
                raise InvalidInputError(
                    f"--sweep {name}: the environment has no known, non-zero {name} to multiply. "
                    f"Give the values themselves, as in {name}=1,2,3."
                )
            value *= nominal
        if name == DISTURBANCE and value < 0.0:
            raise InvalidInputError(f"--sweep {name}: a size cannot be negative, got {word}")
        values.add(value)
    return sorted(values)
