"""Training a linear model: from an environment, or from logged runs alone."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.bounds.conformal import episodes_needed
from latent_envs.certification import probes
from latent_envs.certification.claims import Loop
from latent_envs.certification.conformal import calibrate, check_conformal
from latent_envs.certification.plant import Experience, Plant
from latent_envs.certification.transitions import FEWEST_TRANSITIONS, check_transitions
from latent_envs.control import SafetyFilter
from latent_envs.control.lqr import spectral_radius
from latent_envs.envs.safety import Safety
from latent_envs.errors import TrainingError
from latent_envs.learning.checkpoint import Checkpoint
from latent_envs.learning.linear.critic import Critic
from latent_envs.learning.linear.empirical import EmpiricalBarrier, certify_by_attack, data_limits
from latent_envs.learning.linear.enlarge import enlarge
from latent_envs.learning.linear.explore import explore
from latent_envs.learning.linear.identify import excitation, find_signal, fit_model
from latent_envs.learning.linear.lyapunov import direct_lyapunov
from latent_envs.models import Certificate, LinearModel
from latent_envs.systems import RegulatedSystem

_CONFIDENCE = 0.95
# With "auto", a size whose set holds this share of the starts ends the search.
_ENOUGH_STARTS = 0.99
# Below the first, a log's action noise may be mere rounding. Below the second, it earns no grade.
_LEAST_EXCITATION, _GRADED_EXCITATION = 0.002, 0.05


@dataclass(frozen=True, kw_only=True)
class LinearTrainer:
    """``blank`` gives the spaces and the operating point. No ``latent_size`` means the least."""

    blank: LinearModel
    latent_size: int | None
    find_rest: bool
    rng: np.random.Generator
    saved: Checkpoint
    report: Callable[[str], None]

    def _fits(self, runs: Experience) -> Iterator[Callable[[], LinearModel]]:
        safe = runs.select(~runs.unsafe)
        signal = find_signal(safe, self.blank.operating_state)
        sizes = range(signal.least_latent_size, signal.size + 1)
        if self.latent_size is not None:
            size = min(self.latent_size, signal.size)
            sizes = range(size, size + 1)
            if size < self.latent_size:
                self.report(
                    f"the observations hold only {size} coordinates of state: using that size"
                )
        for size in sizes:
            self.report(f"fitting a model of latent size {size}")
            yield partial(fit_model, self.blank, safe, signal, size, find_rest=self.find_rest)

    def _smallest(
        self, runs: Experience, certify: Callable[[LinearModel], Certificate]
    ) -> LinearModel:
        """The first size whose set holds the starts, or else the one that holds most of them."""
        best, failure = None, None
        for fit in self._fits(runs):
            try:
                model = fit()
                model = model.with_certificates(certify(model))
            except TrainingError as error:
                self.report(f"no certificate: {error}")
                failure = error
                continue
            share = float(model.certificate.contains(runs.states[runs.first]).mean())
            self.report(f"the certified set holds {share:.1%} of the start states")
            if best is None or share > best[0]:
                best = share, model
            if share >= _ENOUGH_STARTS:
                break
        if best is None:
            raise TrainingError(f"no latent size gave a certificate: {failure}")
        return best[1]

    def _cautious(self, plant: Plant, steps: int) -> tuple[LinearModel, Experience]:
        runs = explore(
            self.blank, plant, steps, self.rng, self.saved, self.report, find_rest=self.find_rest
        )

        def certify(model: LinearModel) -> Certificate:
            return certify_by_attack(model, plant, runs, steps // 4, self.rng, self.report)

        return self._smallest(runs, certify), runs

    def from_environment(self, plant: Plant, steps: int) -> LinearModel:
        """By reset and step alone. The grade is "sampled", with a conformal bound beside it."""
        model, _ = self._cautious(plant, steps)
        runs = plant.run(partial(probes.regulate, model), self.rng, steps // 10)
        failed = float(runs.unsafe.sum() / runs.first.sum())
        if failed > 0.5:
            raise TrainingError(f"latent LQR fails in {failed:.0%} of its episodes")
        seed = int(self.rng.integers(2**31))
        horizon = min(plant.horizon, 1000)
        verdict = check_conformal(
            model, model.certificate, plant, episodes=100, horizon=horizon, seed=seed
        )
        details = {**model.certificate.details, "share_of_lqr_episodes_failed": failed}
        bound = verdict.certificate.conformal
        return model.with_certificates(
            model.certificate.revised(grade="sampled", conformal=bound, details=details)
        )

    def from_equations(
        self, plant: Plant, steps: int, system: RegulatedSystem, *, proves: bool
    ) -> LinearModel:
        """Learn from runs, then use the system's equations for unconditional certificates."""
        critic = Critic(self.rng, self.report, proves=proves)

        def sample() -> tuple[LinearModel, Certificate, Floats]:
            model, runs = self._cautious(plant, steps)
            return model, model.certificate, data_limits(model, runs)

        def grow() -> tuple[LinearModel, Certificate]:
            model, sampled, limits = self.saved.stage("sampled", self.rng, sample)
            return enlarge(model, system, sampled, limits, critic, self.rng)

        resumed = "barrier" in self.saved.results
        model, barrier = self.saved.stage("barrier", self.rng, grow)
        # No proof is taken on a checkpoint's word.
        if resumed and proves and critic.objections(Loop(model, barrier)):
            raise self.saved.refusal("its barrier does not hold")
        # This changes the LQR gain only, on which no claim about the barrier depends.
        model, lyapunov = direct_lyapunov(model, system, critic, self.rng)
        drift, inputs = system.linearise()
        radius = spectral_radius(drift - inputs @ model.gain @ model.encoder)
        details = {**lyapunov.details, "spectral_radius": radius}
        return model.with_certificates(
            barrier, lyapunov.revised(grade=lyapunov.grade, details=details)
        )

    def from_log(self, runs: Experience, safety: Safety | None) -> LinearModel:
        """Fit on four fifths of the log, and grade on the rest."""
        count = int(runs.episodes.max()) + 1
        if count >= 10:
            held = np.isin(runs.episodes, self.rng.permutation(count)[: count // 5])
        else:
            held = np.arange(len(runs)) // 20 % 5 == 4
        fitted, fresh = runs.select(~held), runs.select(held)
        # A log says nothing of actions that it never took, and the filter may pass any in the box.
        width = self.blank.action_high - self.blank.action_low
        varied = excitation(runs, width)
        if varied < _LEAST_EXCITATION:
            raise TrainingError(
                "the logged actions are constant, move together or follow from the state, so their "
                "effect cannot be told from the drift: add noise to each input when collecting data"
            )
        spans_box = bool((np.ptp(fitted.actions, axis=0) >= 0.9 * width).all())
        covers_box = spans_box and varied >= _GRADED_EXCITATION

        def certify(model: LinearModel) -> Certificate:
            designer = EmpiricalBarrier(model, fitted, safety, self.rng)
            trial = model.with_certificates(designer.design(fitted))
            # The log had no filter, so only the actions that it would have passed count.
            passed = fresh.select(
                SafetyFilter(trial)(fresh.states, fresh.actions).status == "passed"
            )
            if covers_box and len(passed) >= FEWEST_TRANSITIONS:
                verdict = check_transitions(trial, trial.certificate, passed)
                if verdict.holds:
                    details = {
                        name: verdict.figures[name] for name in ("transitions", "sampled_gamma")
                    }
                    return verdict.certificate.revised(grade="sampled", details=details)
            cause = "held-out runs do not confirm it" if covers_box else "actions vary too little"
            self.report(f'the barrier is graded "assumed", because the {cause}')
            return designer.design(runs)

        model = self._smallest(fitted, certify)
        if count < 10 or count // 5 < episodes_needed(_CONFIDENCE):
            return model
        episodes = [
            fresh.select(rows)
            for rows in np.split(np.arange(len(fresh)), np.flatnonzero(fresh.first)[1:])
        ]
        bound = calibrate(
            model,
            model.certificate,
            episodes,
            _CONFIDENCE,
            horizon=max(map(len, episodes)),
            policy="the policy that made the log, with no filter, up to its first violation",
            starts="those of the log",
            safety=safety,
        ).certificate.conformal
        return model.with_certificates(
            model.certificate.revised(grade=model.certificate.grade, conformal=bound)
        )
