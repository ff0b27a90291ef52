"""Deciding what a recovery model reads: which observations, through what, and how many of them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from latent_envs.arrays import Bools
from latent_envs.families.recovery.learning.experience import World
from latent_envs.families.recovery.learning.seeing import first_sight, learn_sight
from latent_envs.families.recovery.model import memory_for
from latent_envs.families.recovery.sight import Sight
from latent_envs.learning.checkpoint import Checkpoint
from latent_envs.serialise import fingerprint
from latent_envs.spaces import ActionCoding, Layout, pictures_in
from latent_envs.systems import System
from latent_envs.tasks.behaviour import behaviour_of
from latent_envs.tasks.memory import Memory
from latent_envs.tasks.problem import Problem

# One picture shows no speed.
_PICTURE_HISTORY = 3
# The shares of the usual steps that are taken on pictures: on those that are small and drawn by the
# environment itself, and on others, which cost milliseconds. A clock would not give one model for
# one seed.
_QUICK_PICTURES, _SLOW_PICTURES, _MOST_QUICK_NUMBERS = 0.5, 0.06, 3 * 128**2


class Senses(NamedTuple):
    """``given`` is the user's encoder, and ``steps`` the share of the usual steps to take."""

    history: int
    delay: int
    system: System | None
    given: Sight | None
    has_pictures: bool
    steps: float

    @classmethod
    def of(cls, problem: Problem, world: World) -> "Senses":
        pictures, delay = pictures_in(world.env.observation_space), problem.task.sensing.delay
        history = problem.history or (_PICTURE_HISTORY if pictures else 1)
        if history > 1:
            # The window then holds the actions in flight.
            history, delay = max(history, delay + 1), 0
        steps = 1.0
        if pictures:
            is_small = max(np.prod(shape) for _, shape in pictures) <= _MOST_QUICK_NUMBERS
            is_quick = is_small and world.env.render_mode is None and problem.encoder is None
            steps = _QUICK_PICTURES if is_quick else _SLOW_PICTURES
        given = first_sight(world, problem.encoder, problem.seed)
        ours = problem.task.stack and problem.task.stack.built_in
        return cls(history, delay, ours.system if ours else None, given, bool(pictures), steps)

    @property
    def settings(self) -> dict[str, Any]:
        """What a checkpoint must share with this training."""
        own = {"history": self.history, "encoder": self.given is not None}
        if self.system is None:
            return own
        behaviour = behaviour_of(self.system)
        motion = fingerprint(self.system if behaviour is None else behaviour)
        return own | {"sensing": str(self.system.sensing), "the system's hash": motion}

    def learned(
        self,
        world: World,
        problem: Problem,
        saved: Checkpoint,
        rng: np.random.Generator,
        report: Callable[[str], None],
    ) -> World:
        """The world as the model sees it."""
        coding, space = ActionCoding(world.env.action_space), world.env.observation_space
        layout: Layout
        if self.given is None and not self.has_pictures:
            layout = Layout.of(space)
            size = layout.size or np.prod(space.shape or (), dtype=int).item()
        else:
            report("learning to read the observations")
            sight = saved.stage(
                "sight",
                rng,
                lambda: learn_sight(world, self.given, problem.effort, self.steps, rng),
            )
            while space.shape and space.shape[-1] in self._lengths(coding, sight.size):
                sight = dataclasses.replace(sight, padding=sight.padding + 1)
            layout = sight if self.given is None else sight.with_encoder(problem.encoder)
            size = layout.size
        return dataclasses.replace(world, layout=layout, memory=self._memory(coding, size))

    def _lengths(self, coding: ActionCoding, size: int) -> tuple[int, int]:
        memory = self._memory(coding, size)
        return size, size if memory is None else memory.full_size

    def _memory(self, coding: ActionCoding, size: int) -> Memory | None:
        """A system with a delay begins with its resting action in flight."""
        system, resting = self.system, None
        if system and system.sensing and system.sensing.delay and not coding.discrete:
            resting = system.resting_action if system.action_size == len(coding.low) else None
        return memory_for(coding, size, self.history, self.delay, resting)


def unread_entries(world: World) -> Bools | None:
    """The entries of a state that no network is to read."""
    if not isinstance(world.layout, Sight):
        return None
    unread = world.layout.unread
    return unread if world.memory is None else world.memory.repeated(unread)
