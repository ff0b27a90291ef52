"""The wrapper that checks a certificate at run time."""

import warnings
from typing import Any

import gymnasium
from gymnasium.utils import RecordConstructorArgs

from latent_envs.arrays import as_vector, require_choice
from latent_envs.control.watch import Watch
from latent_envs.errors import CertificateExitError, CertificateExitWarning, WrapperOrderError
from latent_envs.models import Certificate, LatentModel, ModelLike
from latent_envs.models.origin import layers
from latent_envs.wrappers.base import Info, LatentWrapper, Step
from latent_envs.wrappers.order import is_filter

EXITS = ("info", "warn", "terminate", "raise")
UNCOVERED = ("uncertified", "infeasible")


def watched_certificate(model: LatentModel, inner: list[Any], kind: str | None) -> Certificate:
    """The certificate of this kind; by default that of the filter further in, if there is one."""
    filters = [layer for layer in inner if is_filter(layer) and layer.kind in model.certificates]
    if filters and kind in (None, filters[0].kind):
        # Behind a filter that promises nothing, no model's certificate applies.
        own: Certificate = filters[0].certificate
        return own if own.grade == "none" else model.certificate_for(own.kind)
    return model.certificate if kind is None else model.certificate_for(kind)


def report_exit(on_exit: str, reason: str) -> None:
    """Warn or raise, if ``on_exit`` asks for it."""
    message = f"the guarantee does not apply: {reason}"
    if on_exit == "raise":
        raise CertificateExitError(message)
    if on_exit == "warn":
        warnings.warn(message, CertificateExitWarning, stacklevel=4)


class CertifiedSetMonitor(LatentWrapper, RecordConstructorArgs):
    """Check that the state is in the certified set, and that each model error is within γ.

    ``on_exit`` says what else happens when that fails: nothing (``"info"``), one warning each
    time the guarantee is lost, the end of the episode, or an error. Over a filter, ``model`` and
    ``kind`` default to the filter's. A step that a built-in environment reports as unsafe is never
    certified.
    """

    role = "monitor"

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        model: ModelLike | None = None,
        *,
        on_exit: str = "info",
        kind: str | None = None,
        state_from: str | None = None,
        allow_mismatch: bool = False,
    ) -> None:
        RecordConstructorArgs.__init__(
            self,
            model=model,
            on_exit=on_exit,
            kind=kind,
            state_from=state_from,
            allow_mismatch=allow_mismatch,
        )
        require_choice(on_exit, EXITS, "on_exit")
        LatentWrapper.__init__(self, env, model, state_from, allow_mismatch)
        if on_exit == "terminate" and self._autoreset is not None:
            raise WrapperOrderError(
                'Autoreset cannot see the episodes that on_exit="terminate" ends: put it outside'
            )
        self.on_exit = on_exit
        # A step can be unsafe between two certified states, or inside a set that only bounds V.
        self.reads_cost = self._core is not None and self.model.system is not None
        self.certificate = watched_certificate(self.model, layers(env), kind)
        self._watch = Watch(self.model, self.certificate)
        self._over_filter = any(map(is_filter, layers(env)))
        self._uncertified = 0
        self._certified = True

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._begin(observation, info)
        return observation, info

    def _begin(self, observation: Any, info: Info) -> None:
        state = self._follow(observation, info)
        self._uncertified, self._certified = 0, True
        self._record(info, state, *self._watch.check_start(state), 0.0)

    def step(self, action: Any) -> Step:
        state = self._current_state()
        applied = None
        if not self._over_filter:
            applied = as_vector(action, self.model.action_size, "the action")
        resets = self._autoreset is not None and self._autoreset.autoreset
        observation, reward, terminated, truncated, info = self.env.step(action)
        if resets:
            self._begin(observation, info)
            return observation, reward, terminated, truncated, info
        following = self._follow(observation, info)
        if applied is None:
            applied = info["applied_action"]
        certified, value, error = self._watch.check(state, applied, following)
        unsafe = self.reads_cost and info.get("cost", 0.0) > 0.0
        if unsafe or not certified or info.get("filter_status") in UNCOVERED:
            certified = False
            self._uncertified += 1
            terminated = terminated or self.on_exit == "terminate"
        self._record(info, following, certified, value, error)
        return observation, reward, terminated, truncated, info

    def _record(self, info: Info, state: Any, certified: bool, value: float, error: float) -> None:
        info["certified"] = certified
        info["certificate_value"] = value
        info["conjugacy_error"] = error
        info["episode_uncertified"] = self._uncertified
        was_certified, self._certified = self._certified, certified
        if not certified and (
            self.on_exit == "raise" or (self.on_exit == "warn" and was_certified)
        ):
            report_exit(self.on_exit, self._watch.explain(state, error))
