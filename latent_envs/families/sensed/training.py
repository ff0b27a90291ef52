"""A proved barrier from a system's equations, its sensor error and its delay."""

import dataclasses
from functools import cache

import numpy as np
from scipy.linalg import block_diag

from latent_envs.arrays import Floats
from latent_envs.errors import InvalidInputError, TrainingError
from latent_envs.families.linear.claims import PAD, Claim
from latent_envs.families.linear.learning.shaping import Scaled, start_gauge
from latent_envs.families.linear.learning.vertices import farthest
from latent_envs.families.linear.search import find_failures
from latent_envs.families.sensed.chains import HORIZON, Faces, chain_faces, decay_of, flight_faces
from latent_envs.families.sensed.checks import sample_points, sample_states
from latent_envs.families.sensed.claims import BACKUP_ERROR, ERROR, PATH, SensedLoop
from latent_envs.families.sensed.model import NestedBarrier, SensedModel
from latent_envs.families.sensed.search import Candidate, GainSearch, fitted, limits_of
from latent_envs.models import Certificate, grading
from latent_envs.models.family import evidence_on
from latent_envs.models.polytope import Polytope
from latent_envs.prover import enclose
from latent_envs.systems.base import RegulatedSystem
from latent_envs.systems.flow import in_box
from latent_envs.systems.sensing import EXACT, Sensing
from latent_envs.tasks.problem import Problem
from latent_envs.tasks.tolerance import largest_that_works, too_large

_CAUTIONS, _MOST_ROUNDS = (0.15, 0.6, 1.5), 12
# Each number in flight is a dimension of the proof.
_MOST_IN_FLIGHT = 40
# Where an input multiplies the state, a linear model holds only for part of the action box.
_SHARES = (1.0, 0.3)


def train_sensed(problem: Problem, system: RegulatedSystem) -> SensedModel:
    """If no set is found, the error names the largest sensor error and delay that give one."""
    asked, size = system.sensing or EXACT, len(system.watched)
    if problem.options or problem.latent_size not in (
        None,
        size + asked.delay * system.action_size,
    ):
        raise InvalidInputError(
            f"a model for {asked} keeps the {size} coordinates on which safety depends, and the "
            "actions in flight: leave out latent_dim and paper_options"
        )

    @cache
    def works(sensing: Sensing) -> bool:
        problem.report(f"trying {sensing}")
        try:
            _design(problem, Scaled(dataclasses.replace(system, sensing=sensing)))
        except TrainingError:
            return False
        return True

    scaled = Scaled(system)
    try:
        return _design(problem, scaled)
    except TrainingError as error:
        problem.report(str(error))
        found = largest_that_works(asked, works, 1.2)
        raise TrainingError(f"{error}. {too_large(asked, found)}") from error


def _design(problem: Problem, scaled: Scaled) -> SensedModel:
    system, rng = scaled.system, np.random.default_rng([problem.seed, 0x5E5])
    if (system.sensing or EXACT).delay * system.action_size > _MOST_IN_FLIGHT:
        raise TrainingError(f"a proof takes at most {_MOST_IN_FLIGHT} numbers in flight")
    for share in _SHARES[:-1]:
        try:
            return _design_within(problem, scaled, share, rng)
        except TrainingError as error:
            problem.report(f"{error}. Trying a backup with smaller actions")
    return _design_within(problem, scaled, _SHARES[-1], rng)


def _design_within(
    problem: Problem, scaled: Scaled, share: float, rng: np.random.Generator
) -> SensedModel:
    search = GainSearch(scaled, share, rng)
    for caution in _CAUTIONS:
        problem.report("searching for a backup gain and its set")
        candidate = search.best(caution, problem.effort)
        try:
            return _Design(problem, scaled, candidate, rng).settle()
        except TrainingError as error:
            problem.report(str(error))
            failure = error
    raise failure


class _Design:
    """Builds the model and certificate of a candidate, and gives way to counterexamples.

    z is the scaled state, and then each action in flight less the resting one.
    """

    def __init__(
        self, problem: Problem, scaled: Scaled, candidate: Candidate, rng: np.random.Generator
    ) -> None:
        self._problem, self._scaled, self._rng = problem, scaled, rng
        self._gain, self._reach, self._plant = candidate
        self._size, self._count = self._plant.inputs.shape
        self._flight = np.tile(scaled.action_room, self._plant.delay)
        # Under a delay, an action that passes now drives the state later, whatever the backup does.
        # So a narrow backup narrows every action, and only with no delay can the others be wider.
        narrow = not np.array_equal(self._plant.action_room, scaled.action_room)
        self._limits_flight = narrow and self._plant.delay > 0
        self._has_own_box = narrow and not self._limits_flight
        self._wide_errors = np.zeros((1, self._size))

    def _faces(self) -> tuple[Faces, Floats]:
        """The faces that touch the inner or the outer set, and the box around the outer one."""
        plant = self._plant
        faces = chain_faces(plant, self._gain, limits_of(self._reach), np.arange(HORIZON))
        decay = decay_of(plant.drift - plant.inputs @ self._gain)[1]
        if not (faces.inner.min() > 0.01 and decay < 0.995):
            raise TrainingError("the set shrinks to nothing under the errors")
        if self._limits_flight:
            faces = Faces(*map(np.concatenate, zip(faces, flight_faces(plant), strict=True)))
        box = np.hstack([self._reach, self._flight])
        walls, reach = limits_of(box), 1.01 * box.max(axis=0)
        faces = faces.select(np.abs(faces.rows) @ reach >= faces.inner)
        touches = np.zeros(len(faces.rows), bool)
        for levels in (faces.inner, faces.outer):
            normals = faces.rows / levels[:, None]
            tips = farthest(np.vstack([normals, walls]), normals, reach)
            touches |= (normals * tips).sum(axis=1) >= 1.0 - 1e-7
        axes = np.sign(walls)
        extents = (axes * farthest(np.vstack([normals, walls]), axes, reach)).sum(axis=1)
        return faces.select(touches), extents.reshape(2, -1)[:, : self._size]

    def _model(self) -> SensedModel:
        scaled, plant, size, count = self._scaled, self._plant, self._size, self._count
        flight = np.eye(plant.delay * count)
        # The oldest action drives the state, and the others move up.
        both = block_diag(np.hstack([plant.drift, plant.inputs]), flight)
        task = dataclasses.replace(self._problem.task, system=scaled.system, state_from="info")
        return SensedModel(
            **dataclasses.replace(self._problem, task=task, effort=1.0).model_fields(),
            operating_state=np.append(scaled.state, np.tile(scaled.action, plant.delay)),
            operating_action=scaled.action,
            gain=self._gain @ plant.predictors()[-1],
            encoder=block_diag(scaled.encoder, flight),
            decoder=block_diag(scaled.decoder, flight),
            dynamics=both[:, : size + len(flight)],
            inputs=both[:, size + len(flight) :],
        )

    def _loop(self) -> SensedLoop:
        (faces, extents), model, plant = self._faces(), self._model(), self._plant
        scaled, system, levels = self._scaled, self._scaled.system, faces.outer - faces.shown
        normals, inner = faces.rows / levels[:, None], faces.inner / levels
        if start_gauge(normals[:, : self._size] / inner[:, None], scaled.starts) > 1.0 - 1e-6:
            raise TrainingError("the set that was found does not hold the starts")
        backup_margins = plant.support(normals[:, : self._size])
        backup_box = scaled.action + plant.action_room * [[-1.0], [1.0]]
        plant = dataclasses.replace(plant, errors=np.vstack([plant.errors, self._wide_errors]))
        true_margins = np.maximum(plant.support(normals[:, : self._size]), 3.0 * PAD)
        barrier = NestedBarrier(
            normals,
            1.0 - inner + true_margins + model.spread(normals @ model.dynamics) + 2.0 * PAD,
            model.gain,
            direct_backup=True,
            inner=inner,
            outer=1.0 + model.spread(normals) + 1e-12,
            true_margins=true_margins,
            backup_box=backup_box if self._has_own_box else None,
            backup_margins=backup_margins if self._has_own_box else None,
        )
        units = np.eye(self._size)
        spans = np.maximum(plant.support(units), plant.support(-units))
        noises = (model.spread(rows) for rows in (np.eye(model.latent_size), model.dynamics))
        walls = np.eye(model.state_size)[model.encoder.any(axis=0)]
        centre, room = scaled.kept @ scaled.state, 1.01 * extents * scaled.scale
        low, high = (np.tile(end, plant.delay) for end in system.action_bounds)
        ends = np.concatenate([centre + room[1], high, room[0] - centre, -low])
        certificate = Certificate(
            kind="barrier",
            function=barrier,
            gamma=float(sum(map(np.linalg.norm, (1.1 * spans, *noises)))),
            lipschitz=float(np.linalg.norm(normals, axis=1).max()),
            rate=1.0,
            attractive_level=0.0,
            invariant_level=0.0,
            domain=Polytope(np.vstack([walls, -walls]), ends),
            disturbance_bound=system.disturbance_bound,
            assumptions=(
                "the true system obeys the recorded equations",
                f"a disturbance of at most {system.disturbance_bound:g} is held over each step",
                f"the sensors and the delay keep to {system.sensing or EXACT}, the filter is given "
                "the actions in flight, and its action is applied unchanged",
            ),
        )
        loop = SensedLoop(model, certificate)
        if broken := loop.broken_side_condition():
            raise TrainingError(broken)
        return loop

    def _steps(self, loop: SensedLoop, points: Floats | None = None) -> tuple[Floats, Floats]:
        """Of these points or of new ones: the scaled state with the acting input, and the push."""
        model, size = loop.model, loop.system.state_size
        if points is None:
            points = in_box(self._rng, 3000, loop.point_low, loop.point_high)
            points[:, : model.state_size] = sample_states(loop, loop.barrier.outer, self._rng, 3000)
        latents = model.encode_rows(points[:, : model.state_size])[:, : self._size]
        inputs = points[:, size : size + self._count] - model.operating_action
        return np.hstack([latents, inputs]), points[:, model.state_size + self._count :]

    def _errors(self, steps: Floats, pushes: Floats) -> Floats:
        scaled, plant = self._scaled, self._plant
        states, inputs = np.split(steps, [self._size], axis=1)
        errors = scaled.step(states, scaled.action + inputs, pushes) - pushes @ scaled.push_effects
        errors -= states @ plant.drift.T + inputs @ plant.inputs.T
        if not np.isfinite(errors).all():
            raise TrainingError("the equations are not finite everywhere in the set")
        return np.asarray(errors)

    def _blur(self, loop: SensedLoop) -> Floats:
        """How wide the prover's bounds on a step are, even from a single point."""
        scaled, size, (steps, pushes) = self._scaled, loop.system.state_size, self._steps(loop)
        states = scaled.state + steps[:, : self._size] @ scaled.decoder.T
        points = np.hstack([states, scaled.action + steps[:, self._size :], pushes])[:400]
        stepper, cuts = loop.stepper(), [size, size + self._count]
        low, high = enclose(lambda v: stepper(*np.split(v, cuts)).following, points, points)
        blur = 0.75 * (high - low).max(axis=0)[loop.system.watched] / scaled.scale
        if not blur.max() < 0.1:
            raise TrainingError("the bounds on one step are too wide: give more substeps")
        return np.asarray(blur)

    def settle(self) -> SensedModel:
        problem, loop = self._problem, self._loop()
        steps, pushes = self._steps(loop)
        narrowed = steps.copy()
        if self._has_own_box:
            down, up = self._plant.action_room
            narrowed[:, self._size :] = steps[:, self._size :].clip(-down, up)
        plant = fitted(self._plant, self._scaled, narrowed, pushes)
        self._plant = dataclasses.replace(plant, headroom=0.04, blur=self._blur(loop))
        self._wide_errors = self._errors(steps, pushes)
        self._reach = np.minimum(self._reach, self._scaled.room - 3.0 * self._plant.blur)
        for _ in range(_MOST_ROUNDS):
            loop = self._loop()
            problem.report(f"checking a set with {len(loop.barrier.normals)} faces")
            if self._holds(loop):
                verdict = ("sampled", "holds") if problem.prove is False else ("proved", "proved")
                found = evidence_on(loop.model, loop.certificate, verdict[0])(verdict[1])
                return loop.model.with_certificates(grading.grade(found))
        raise TrainingError(f"counterexamples still turn up after {_MOST_ROUNDS} rounds")

    def _holds(self, loop: SensedLoop) -> bool:
        """Search first, as that is cheap."""
        problem, claims = self._problem, loop.claims()
        nonlinear = [claim for claim in claims if claim.name in (BACKUP_ERROR, ERROR, PATH)]
        for claim in claims if problem.prove is False else nonlinear:
            points = sample_points(loop, claim, self._rng, 4000)
            if len(failures := find_failures(claim, points, self._rng)[1][:256]):
                return self._give_way(loop, claim, failures)
        for claim in claims if problem.prove is not False else []:
            proof = claim.prove(problem.effort * (90.0 if self._size <= 4 else 300.0))
            problem.report(f"{proof.status} in {proof.boxes} boxes: {claim.name}")
            if proof.status != "proved":
                return self._give_way(loop, claim, proof.counterexamples)
        return True

    def _give_way(self, loop: SensedLoop, claim: Claim, failures: Floats) -> bool:
        self._problem.report(f"{len(failures)} counterexamples to: {claim.name}")
        # A proof that ran out of time needs more room than one that found what to allow for.
        stride = 1.0 if len(failures) else 4.0
        if claim.name in (BACKUP_ERROR, ERROR):
            plant = self._plant
            errors = (
                self._errors(*self._steps(loop, failures)) if len(failures) else plant.errors[:0]
            )
            if claim.name == ERROR and self._has_own_box:
                self._wide_errors = np.vstack([self._wide_errors, errors])
            else:
                plant = dataclasses.replace(plant, errors=np.vstack([plant.errors, errors]))
            blur = plant.blur * (1.0 + 0.12 * stride)
            self._plant = dataclasses.replace(
                plant, headroom=plant.headroom + 0.02 * stride, blur=blur
            )
        elif claim.name == PATH:
            room = np.where(np.isfinite(self._scaled.room), self._scaled.room, self._reach)
            inset = (np.minimum(room - self._reach, 0.02 * room) + 0.002 * room) * stride
            self._reach = self._reach - 0.5 * inset * np.isfinite(self._scaled.room)
        else:
            raise TrainingError(f"it could not be proved that {claim.name}")
        return False
