"""A barrier for a system that is known only through its transitions."""

from collections.abc import Callable

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.certification import probes
from latent_envs.certification.transitions import FEWEST_TRANSITIONS, check_transitions
from latent_envs.errors import TrainingError
from latent_envs.families.linear.learning.barrier import Knowledge, barrier_certificate, synthesise
from latent_envs.families.linear.learning.invariant import directions, gauge, log_volume
from latent_envs.families.linear.model import LinearModel, PolytopeBarrier
from latent_envs.models import Certificate, grading
from latent_envs.models.polytope import Polytope
from latent_envs.tasks.episodes import EpisodeRunner, Experience
from latent_envs.tasks.safety import Safety

# Samples miss the true worst case, so bounds taken from them get this much room.
_HEADROOM, _CLEARANCE = 0.2, 0.04
_MOST_ROUNDS = 12
_ESCAPE = "an episode leaves the domain and then becomes unsafe"


def data_limits(model: LinearModel, runs: Experience) -> Floats:
    """The box, on the latent axes, that the safe states fill; nothing is known beyond it."""
    latents = model.encode_rows(runs.states)
    low, high = latents.min(axis=0), latents.max(axis=0)
    if (low >= 0.0).any() or (high <= 0.0).any():
        raise TrainingError(
            f"the runs do not surround the operating point {model.operating_state}: give the "
            "right one, or reset options that start near it"
        )
    return np.vstack([np.diag(1.0 / high), np.diag(1.0 / low)])


class EmpiricalBarrier:
    """Designs barriers from runs, tolerating model errors up to a threshold.

    A transition with a larger error (an impact, a joint limit, a far corner) is kept out of the
    set, like an unsafe one. The threshold that gives the largest set is found once.
    """

    def __init__(
        self, model: LinearModel, runs: Experience, safety: Safety | None, rng: np.random.Generator
    ) -> None:
        self._model, self._safety, self._rng = model, safety, rng
        self._limits = data_limits(model, runs)
        # The runs may never have come near a limit that the user has stated.
        rays = directions(rng, 4000, model.latent_size)
        latents = rays * (rng.uniform(0.2, 1.0, len(rays)) / gauge(self._limits, rays))[:, None]
        ruled_out = [safety is not None and safety.excludes(x) for x in model.decode_rows(latents)]
        self._ruled_out = latents[ruled_out]
        self._gain: Floats | None = None
        self.threshold = self._best_threshold(runs)

    def _knowledge(self, runs: Experience, threshold: float) -> Knowledge:
        model = self._model
        before, after = model.encode_rows(runs.states), model.encode_rows(runs.next_states)
        predicted = model.predict_rows(runs.states, runs.actions)
        errors = after - predicted
        large = np.linalg.norm(errors, axis=1) > threshold
        # Either end will do: the filter neither starts outside the set nor aims outside it.
        further = np.linalg.norm(predicted, axis=1) > np.linalg.norm(before, axis=1)
        outliers = np.where(further[:, None], predicted, before)[large]
        excluded = np.vstack([after[runs.unsafe & ~large], outliers, self._ruled_out])
        starts = before[runs.first]
        reachable = np.maximum(gauge(self._limits, before), gauge(self._limits, predicted)) <= 1.0
        return Knowledge(
            errors[reachable & ~large], excluded, starts, self._limits, _HEADROOM, _CLEARANCE
        )

    def _best_threshold(self, runs: Experience) -> float:
        model = self._model
        sizes = model.conjugacy_error(runs.states, runs.actions, runs.next_states)
        rays = directions(self._rng, 4000, model.latent_size)
        best, failure = None, None
        top, bottom = sizes.max() + 1e-300, np.median(sizes) + 1e-300
        for threshold in np.geomspace(top, bottom, 1 + min(int(np.log2(top / bottom)), 16)):
            knowledge = self._knowledge(runs, threshold)
            try:
                design = synthesise(model, knowledge, self._rng)
            except TrainingError as error:
                failure = failure or error
                continue
            barrier = design.barrier
            held = np.mean(barrier(knowledge.starts) >= 0.0)
            score = log_volume(gauge(barrier.normals, rays), model.latent_size) + 10.0 * held
            if best is None or score > best[0]:
                best = score, float(threshold), design
            elif score < best[0] - 1.0:
                break
        if best is None:
            raise TrainingError(f"no barrier was found: {failure}")
        self._limits, self._gain = best[2].limits, best[2].barrier.backup_gain
        return best[1]

    def design(self, runs: Experience) -> Certificate:
        """A certificate that none of ``runs`` contradicts."""
        knowledge = self._knowledge(runs, self.threshold)
        design = synthesise(self._model, knowledge, self._rng, self._gain)
        barrier = design.barrier
        self._limits, self._gain = design.limits, barrier.backup_gain
        return barrier_certificate(
            barrier,
            knowledge,
            self._domain(barrier, runs),
            conditional=True,
            assumptions=(
                "the model's error stays within the bounds that sampled transitions gave",
                "no unsafe state encodes into the set, as none of the sampled ones does",
                "the state stays in the domain, which the monitor checks",
            ),
        )

    def _domain(self, barrier: PolytopeBarrier, runs: Experience) -> Polytope:
        """A box around the states that were seen in the set."""
        seen = runs.states[barrier(self._model.encode_rows(runs.states)) >= 0.0]
        if len(seen) < FEWEST_TRANSITIONS:
            raise TrainingError(f"the invariant set is so small that it holds {len(seen)} samples")
        low, high = seen.min(axis=0), seen.max(axis=0)
        room = _HEADROOM * (high - low) + 1e-6 * (1.0 + np.abs(high))
        low, high = low - room, high + room
        # Where violations lie just beyond all the safe states, that is the safe set's own edge.
        safe = np.vstack([runs.states, runs.next_states[~runs.unsafe]])
        unsafe, least, most = runs.next_states[runs.unsafe], safe.min(axis=0), safe.max(axis=0)
        low = np.where((unsafe < least).any(axis=0), np.maximum(low, least), low)
        high = np.where((unsafe > most).any(axis=0), np.minimum(high, most), high)
        for index, floor, ceiling in () if self._safety is None else self._safety.bounds:
            low[index], high[index] = max(low[index], floor), min(high[index], ceiling)
        return Polytope.box(low, high)


def certify_by_attack(
    model: LinearModel,
    runner: EpisodeRunner,
    runs: Experience,
    steps: int,
    rng: np.random.Generator,
    report: Callable[[str], None],
) -> Certificate:
    """Design, attack the filter on the true system, and design again until an attack fails."""
    designer, reason = EmpiricalBarrier(model, runs, runner.safety, rng), ""
    for attempt in range(_MOST_ROUNDS):
        candidate = model.with_certificates(designer.design(runs))
        attack = probes.attack(candidate, "barrier", runner, rng, steps)
        runs = Experience.join([runs, attack])
        if candidate.certificate.contains(attack.states).sum() < FEWEST_TRANSITIONS:
            raise TrainingError("the invariant set does not hold the start states")
        evidence = check_transitions(candidate, candidate.certificate, attack, runner.task)
        # The certificate is conditional on its domain, but leaving it is no way to pass.
        began_inside = candidate.certificate.contains(attack.states[attack.first])
        escaped = attack.unsafe & began_inside[attack.episodes]
        reason = evidence.reason or (_ESCAPE if escaped.any() else "")
        report(f"attack {attempt + 1} on the barrier: {reason or 'nothing found'}")
        if not reason:
            return grading.grade(evidence).annotated(details=evidence.figures)
        # Errors that the attack found inside the set are better allowed for than cut out, unless
        # they are far larger.
        inside = attack.select(candidate.certificate.contains(attack.states))
        sizes = model.conjugacy_error(inside.states, inside.actions, inside.next_states)
        modest = sizes[sizes < 1.5 * designer.threshold]
        designer.threshold = float(modest.max(initial=designer.threshold))
    raise TrainingError(f"the barrier still fails after {_MOST_ROUNDS} rounds: {reason}")
