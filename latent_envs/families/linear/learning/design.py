"""A proved barrier from a system's equations alone, with no episode run."""

import dataclasses

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.data import Trajectories
from latent_envs.errors import InvalidInputError, TrainingError
from latent_envs.families.linear.claims import DOMAIN, ERROR, KEPT, Claim, Loop, claims_of
from latent_envs.families.linear.learning.fitting import Fitting
from latent_envs.families.linear.learning.identify import refit_worst_case
from latent_envs.families.linear.learning.invariant import gauge
from latent_envs.families.linear.learning.shaping import Scaled, Shape, ShapeSearch, start_gauge
from latent_envs.families.linear.model import LinearModel, PolytopeBarrier
from latent_envs.families.linear.search import find_failures
from latent_envs.models import Certificate, grading
from latent_envs.models.family import evidence_on
from latent_envs.models.polytope import Polytope
from latent_envs.prover import enclose
from latent_envs.systems.base import RegulatedSystem
from latent_envs.systems.flow import in_box
from latent_envs.tasks.problem import Problem

_CAUTIONS, _MOST_ROUNDS = (0.9, 1.3, 2.0, 3.5), 20


def design_model(problem: Problem, system: RegulatedSystem) -> LinearModel:
    """Shape a set, and give way to counterexamples until every claim about it holds."""
    scaled, rng = Scaled(system), np.random.default_rng([problem.seed, 0xDE5])
    if problem.options or problem.latent_size not in (None, len(scaled.scale)):
        raise InvalidInputError(
            f"a model of these equations keeps the {len(scaled.scale)} coordinates on which safety "
            "depends: leave out latent_dim and paper_options"
        )
    blank = LinearModel(
        **dataclasses.replace(problem, effort=1.0).model_fields(),
        operating_state=scaled.state,
        operating_action=scaled.action,
        gain=np.zeros(scaled.inputs.T.shape),
        encoder=scaled.encoder,
        decoder=scaled.decoder,
        dynamics=scaled.drift,
        inputs=scaled.inputs,
    )
    failure, search = None, ShapeSearch(scaled, rng)
    for caution in _CAUTIONS:
        problem.report("searching for a backup gain and its set")
        try:
            shape = search.best(caution, problem.effort)
            return _Design(blank, scaled, shape, rng).settle(problem)
        except TrainingError as error:
            problem.report(str(error))
            failure = failure or error
    raise TrainingError(f"no set was proved: {failure}")


class _Design:
    """Builds certificates on a fitted set, and keeps every counterexample to them."""

    def __init__(
        self, blank: LinearModel, scaled: Scaled, shape: Shape, rng: np.random.Generator
    ) -> None:
        self._blank = dataclasses.replace(blank, gain=shape.gain)
        self._scaled, self._rng, self._set = scaled, rng, Fitting(scaled, shape, rng)
        # The share by which the bounds on the model's error exceed what has been seen.
        self._headroom, self._blur = 0.1, np.zeros(len(scaled.scale))
        self._hard = np.empty((0, blank.state_size + blank.action_size + len(scaled.push)))

    def _split(self, points: Floats) -> list[Floats]:
        return np.split(
            points, np.cumsum([self._blank.state_size, self._blank.action_size]), axis=1
        )

    def _points(self) -> Floats:
        """States of the set, each with an action and a disturbance."""
        scaled, rng = self._scaled, self._rng
        latents = self._set.samples()
        latents[::4] *= rng.random((len(latents[::4]), 1))
        actions = in_box(rng, len(latents), *scaled.system.action_bounds)
        pushes = in_box(rng, len(latents), -scaled.push, scaled.push)
        return np.vstack(
            [np.hstack([self._blank.decode_rows(latents), actions, pushes]), self._hard]
        )

    def _loop(self) -> tuple[Loop, Floats]:
        """The model and certificate that fit what is known, and points of their set."""
        scaled, normals = self._scaled, self._set.normals
        points = self._points()
        states, actions, pushes = self._split(points)
        following = scaled.system.step(states, actions, pushes)
        if not np.isfinite(following).all():
            raise TrainingError("the equations are not finite everywhere in the set")
        steps = Trajectories(states, actions, following, np.arange(len(states)))
        model = refit_worst_case(self._blank, steps)
        errors, extra = model.error_rows(states, actions, following), self._headroom
        # Errors that cancel along a face do not cancel in the prover's bounds.
        blur = self._blur + 0.25 * extra * np.abs(errors).max(axis=0) + 1e-6
        seen = np.maximum(gauge(errors, normals), 0.0)
        margins = (1.0 + extra) * seen + np.abs(normals) @ blur
        certificate = Certificate(
            kind="barrier",
            function=PolytopeBarrier(normals, margins, model.gain, direct_backup=True),
            gamma=float(np.linalg.norm((1.0 + extra) * np.abs(errors) + blur, axis=1).max()),
            lipschitz=float(np.linalg.norm(normals, axis=1).max()),
            rate=min(1.0, max(0.5, 4.0 * float(margins.max()))),
            attractive_level=0.0,
            invariant_level=0.0,
            domain=self._domain(normals),
            disturbance_bound=(bound := scaled.system.disturbance_bound),
            assumptions=(
                "the true system obeys the recorded equations",
                f"a disturbance of at most {bound:g} is held over each step",
                "the filter sees the true state, and its action is applied unchanged",
            ),
        )
        return Loop(model, certificate), points

    def _domain(self, normals: Floats) -> Polytope:
        """A box just around the set."""
        scaled, size = self._scaled, normals.shape[1]
        aims = np.vstack([np.eye(size), -np.eye(size)])
        reach = (aims * self._set.extremes(aims)).sum(axis=1)
        reach = 1.01 * reach + 4.0 * np.tile(self._blur, 2)
        walls = aims @ scaled.kept
        return Polytope(walls, walls @ scaled.state + reach * np.tile(scaled.scale, 2))

    def _measure_blur(self, loop: Loop, points: Floats) -> None:
        """How wide the prover's bounds on a step are, even from a single point."""
        some = points[:: 1 + len(points) // 400]
        some = np.vstack([some, claims_of(loop)[-1].complete(some)])
        low, high = enclose(lambda v: loop.encode(loop.step(*loop.split(v)).following), some, some)
        self._blur, self._set.blur = 0.75 * (high - low).reshape(2, len(some) // 2, -1).max(axis=1)
        self._set.inset = 2.0 * self._blur[np.isfinite(self._scaled.room).any(axis=0)].max()
        if not self._blur.max() < 0.1:
            raise TrainingError(
                "the bounds on one step are too wide: the equations are too stiff for this dt, or "
                "not defined around the set. Give a shorter dt or more substeps"
            )

    def settle(self, problem: Problem) -> LinearModel:
        self._set.relax(3)
        self._measure_blur(*self._loop())
        self._set.relax(10)
        self._set.tighten()
        for _ in range(_MOST_ROUNDS):
            loop, points = self._loop()
            barrier = loop.certificate.function
            assert isinstance(barrier, PolytopeBarrier)
            if (needed := start_gauge(barrier.normals, self._scaled.starts)) > 1.0 - 1e-6:
                raise TrainingError(
                    f"the set that was found holds only the starts within {1.0 / needed:.0%} of "
                    "their distance from the operating point: give a smaller box of starts"
                )
            if not loop.is_well_scaled():
                raise TrainingError("the states are too large for rounding to be bounded")
            problem.report(f"checking a set with {len(barrier.normals)} faces")
            if self._holds(loop, points, problem):
                method = "sampled" if problem.prove is False else "proved"
                found = evidence_on(loop.model, loop.certificate, method)
                outcome = "holds" if problem.prove is False else "proved"
                return loop.model.with_certificates(grading.grade(found(outcome)))
        raise TrainingError(f"counterexamples still turn up after {_MOST_ROUNDS} rounds")

    def _holds(self, loop: Loop, points: Floats, problem: Problem) -> bool:
        """Search first, as that is cheap. Learn from whatever fails."""
        claims, holds = claims_of(loop), True
        for claim in claims:
            if claim.name in (ERROR, KEPT):
                failures = find_failures(claim, points, self._rng)[1][:256]
                if len(failures):
                    holds = self._give_way(claim, failures, problem)
        seconds = problem.effort * (45.0 if loop.model.latent_size <= 4 else 300.0)
        for claim in claims if holds and problem.prove is not False else []:
            proof = claim.prove(seconds)
            problem.report(f"{proof.status} in {proof.boxes} boxes: {claim.name}")
            if proof.status != "proved":
                return self._give_way(claim, proof.counterexamples, problem)
        return holds

    def _give_way(self, claim: Claim, failures: Floats, problem: Problem) -> bool:
        problem.report(f"{len(failures)} counterexamples to: {claim.name}")
        # A proof that ran out of time needs more room than one that found what to allow for.
        stride = 1.0 if len(failures) else 4.0
        if claim.name == ERROR:
            self._headroom += 0.03 * stride
            self._blur = self._blur * (1.0 if len(failures) else 1.5)
            self._hard = np.vstack([self._hard, failures])
        elif claim.name == DOMAIN:
            self._blur = 1.3 * self._blur
            self._set.inset += (0.004 + 0.5 * self._set.inset) * stride
            self._set.tighten()
        elif claim.name == KEPT:
            self._set.caution += (0.01 + 0.1 * self._set.caution) * stride
            self._set.tighten(self._blank.encode_rows(self._split(failures)[0]))
        else:
            raise TrainingError(f"it could not be proved that {claim.name}")
        return False
