"""Training a linear model: from an environment, or from logged runs alone."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.bounds.conformal import episodes_needed
from latent_envs.certification import probes
from latent_envs.certification.conformal import calibrate, check_conformal
from latent_envs.certification.transitions import FEWEST_TRANSITIONS, check_transitions
from latent_envs.control import SafetyFilter
from latent_envs.control.lqr import spectral_radius
from latent_envs.errors import InvalidInputError, TrainingError
from latent_envs.families.linear.claims import Loop
from latent_envs.families.linear.learning.blank import blank_model
from latent_envs.families.linear.learning.counterexamples import CounterexampleSearch
from latent_envs.families.linear.learning.design import design_model
from latent_envs.families.linear.learning.empirical import (
    EmpiricalBarrier,
    certify_by_attack,
    data_limits,
)
from latent_envs.families.linear.learning.enlarge import enlarge
from latent_envs.families.linear.learning.explore import explore
from latent_envs.families.linear.learning.identify import excitation, find_signal, fit_model
from latent_envs.families.linear.learning.lyapunov import direct_lyapunov
from latent_envs.families.linear.model import LinearModel
from latent_envs.learning.checkpoint import Checkpoint
from latent_envs.models import Certificate, grading
from latent_envs.systems import RegulatedSystem
from latent_envs.systems.dynamics import Dynamics
from latent_envs.tasks.episodes import EpisodeRunner, Experience
from latent_envs.tasks.origin import storable
from latent_envs.tasks.problem import Problem
from latent_envs.tasks.safety import Safety

_CONFIDENCE = 0.95
_SETTINGS = ("latent_size", "seed", "env_steps", "prove")
_GIVEN = ("operating_state", "operating_action", "action_low", "action_high")
# With "auto", a size whose set holds this share of the starts ends the search.
_ENOUGH_STARTS = 0.99
# Below the first, a log's action noise may be mere rounding. Below the second, it earns no grade.
_LEAST_EXCITATION, _GRADED_EXCITATION = 0.002, 0.05
_LOGGED_HERE = "the log was recorded on this environment, under its disturbance"


def train_linear(problem: Problem) -> LinearModel:
    if problem.options:
        raise InvalidInputError(f"{', '.join(problem.options)}: only for the paper architecture")
    dynamics = problem.dynamics
    if dynamics.equations is not None and not dynamics.equations.is_centred:
        return design_model(problem, dynamics.equations)
    trainer = LinearTrainer(problem)
    if problem.log is not None:
        model = trainer.from_log(problem.log, problem.task.safety)
        if problem.task.stack is not None:
            model = model.with_certificates(model.certificate.annotated(assumptions=[_LOGGED_HERE]))
        return grading.restamped(model, recipe={"logged_steps": len(problem.log)})
    runner, steps = dynamics.require_runner("training"), problem.env_steps
    if dynamics.equations is None:
        model = trainer.from_environment(runner, steps)
    else:
        proves = problem.prove is not False
        model = trainer.from_equations(runner, steps, dynamics.equations, proves=proves)
    return grading.restamped(model, recipe={"env_steps": steps})


class LinearTrainer:
    """``blank`` gives the spaces and the operating point. No ``latent_size`` means the least."""

    def __init__(self, problem: Problem) -> None:
        self.blank, self.latent_size = blank_model(problem), problem.latent_size
        self.task = problem.task
        self.find_rest = problem.dynamics.equations is None and problem.operating_action is None
        self.rng, self.report = np.random.default_rng([problem.seed, 0x71A]), problem.report
        # What a resumed training must have in common with the interrupted one.
        settings = {"architecture": "linear", **vars(problem.task.origin)}
        settings |= {name: vars(problem)[name] for name in _SETTINGS}
        settings |= {name: vars(self.blank)[name] for name in _GIVEN}
        # A log takes no steps of the environment, so there is nothing worth keeping.
        path = problem.checkpoint if problem.log is None else None
        self.saved = Checkpoint(path, storable(settings))
        if self.saved.results:
            self.report(f"resuming from {path}")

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

    def _cautious(self, runner: EpisodeRunner, steps: int) -> tuple[LinearModel, Experience]:
        runs = explore(
            self.blank, runner, steps, self.rng, self.saved, self.report, find_rest=self.find_rest
        )

        def certify(model: LinearModel) -> Certificate:
            return certify_by_attack(model, runner, runs, steps // 4, self.rng, self.report)

        return self._smallest(runs, certify), runs

    def from_environment(self, runner: EpisodeRunner, steps: int) -> LinearModel:
        """By reset and step alone. The grade is "sampled", with a conformal bound beside it."""
        model, _ = self._cautious(runner, steps)
        runs = runner.run(partial(probes.regulate, model), self.rng, steps // 10)
        failed = float(runs.unsafe.sum() / runs.first.sum())
        if failed > 0.5:
            raise TrainingError(f"latent LQR fails in {failed:.0%} of its episodes")
        seed = int(self.rng.integers(2**31))
        horizon = min(runner.horizon, 1000)
        evidence = check_conformal(
            model, model.certificate, runner, episodes=100, horizon=horizon, seed=seed
        )
        details = {**model.certificate.details, "share_of_lqr_episodes_failed": failed}
        return model.with_certificates(evidence.certificate.annotated(details=details))

    def from_equations(
        self, runner: EpisodeRunner, steps: int, system: RegulatedSystem, *, proves: bool
    ) -> LinearModel:
        """Learn from runs, then use the system's equations for unconditional certificates."""
        search = CounterexampleSearch(self.rng, self.report, proves=proves)

        def sample() -> tuple[LinearModel, Certificate, Floats]:
            model, runs = self._cautious(runner, steps)
            return model, model.certificate, data_limits(model, runs)

        def grow() -> tuple[LinearModel, Certificate]:
            model, sampled, limits = self.saved.stage("sampled", self.rng, sample)
            return enlarge(model, system, sampled, limits, search, self.rng)

        resumed = "barrier" in self.saved.results
        model, barrier = self.saved.stage("barrier", self.rng, grow)
        # No proof is taken on a checkpoint's word.
        if resumed and proves and search.examine(Loop(model, barrier))[0]:
            raise self.saved.refusal("its barrier does not hold")
        # This changes the LQR gain only, on which no claim about the barrier depends.
        model, lyapunov = direct_lyapunov(model, system, search, self.rng)
        drift, inputs = system.linearise()
        radius = spectral_radius(drift - inputs @ model.gain @ model.encoder)
        details = {**lyapunov.details, "spectral_radius": radius}
        return model.with_certificates(barrier, lyapunov.annotated(details=details))

    def _holds_on_equations(self, model: LinearModel, logged: Experience) -> bool:
        """The model will cover the system that was named, whatever made the log."""
        system = Dynamics[None](self.task.system).equations
        if system is None:
            return True
        pushes = system.sample_disturbances(np.random.default_rng(0), len(logged))
        reached = system.step(logged.states, logged.actions, pushes * bool(self.task.disturbance))
        replayed = replace(logged, next_states=reached)
        return check_transitions(model, model.certificate, replayed, None).holds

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
            cause = "held-out runs do not confirm it" if covers_box else "actions vary too little"
            if covers_box and len(passed) >= FEWEST_TRANSITIONS:
                found = check_transitions(trial, trial.certificate, passed, None)
                if found.holds and not self._holds_on_equations(trial, passed):
                    cause = "environment's equations do not move as the log does"
                elif found.holds:
                    kept = {name: found.figures[name] for name in ("transitions", "sampled_gamma")}
                    return grading.grade(found).annotated(details=kept)
            self.report(f'the barrier is graded "assumed", because the {cause}')
            return designer.design(runs)

        model = self._smallest(fitted, certify)
        if count < 10 or count // 5 < episodes_needed(_CONFIDENCE):
            return model
        episodes = [
            fresh.select(rows)
            for rows in np.split(np.arange(len(fresh)), np.flatnonzero(fresh.first)[1:])
        ]
        evidence = calibrate(
            model,
            model.certificate,
            episodes,
            _CONFIDENCE,
            horizon=max(map(len, episodes)),
            policy="the policy that made the log, with no filter, up to its first violation",
            starts="those of the log",
            safe_set=None if safety is None else safety.to_stored(),
        )
        return model.with_certificates(evidence.certificate)
