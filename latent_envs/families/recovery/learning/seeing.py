"""Learning to see, before anything else is trained: a ``Sight`` from frames of unfiltered runs."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from latent_envs.arrays import Array, require_finite
from latent_envs.errors import InvalidInputError, TrainingError
from latent_envs.families.recovery.camera import Camera
from latent_envs.families.recovery.learning.convolving import ConvolutionFit
from latent_envs.families.recovery.learning.drivers import Driver
from latent_envs.families.recovery.learning.experience import Runner, World
from latent_envs.families.recovery.learning.readout import Course, fit_readout, wanted_signals
from latent_envs.families.recovery.sight import Sight
from latent_envs.families.recovery.user_encoder import UserEncoder
from latent_envs.spaces import Layout, entry_at, leaves_of, pictures_in

_FRAMES, _UPDATES = 30_000, 4_000
# Where steps are cheap, more are taken, so that safe runs have only this share of the frames.
_SPARE_STEPS, _CALM_SHARE = 1_000_000, 0.35
# The frames that are kept hold at most this many numbers, whatever the effort.
_MOST_NUMBERS = 4 * 10**8
# A run ends after so many steps, or so many violations.
_LONGEST_RUN, _VIOLATIONS = 60, 4
# An encoder's features are taken as they are up to this many, and cut to that many before a fit.
_FEW_FEATURES, _MANY_FEATURES = 16, 512
# The observations by which an encoder is known again, and the room that they may take in a file.
_EXAMPLES, _EXAMPLE_BYTES = 32, 8 * 2**20


class _Blind(Layout):
    """Lets a ``Runner`` step where there is no measurement yet."""

    def __call__(self, observation: Any) -> Array:
        return np.zeros(0)


def first_sight(world: World, encoder: Any, seed: int) -> Sight | None:
    """The user's encoder with nothing learned on top, or ``None`` if there is none."""
    if encoder is None:
        return None
    space, runner = world.env.observation_space, _blind_runner(world, np.random.default_rng(seed))
    if space.shape == () or not (leaves := leaves_of(space)):
        raise InvalidInputError(f"an encoder reads arrays, or a Dict of them, and not {space}")
    pictures, driver = pictures_in(space), Driver(runner.coding, (), runner.rng)
    runner.reset()
    function = UserEncoder(encoder, runner.observation)
    examples: list[Any] = []
    size = sum(np.asarray(entry_at(runner.observation, leaf[0])).nbytes for leaf in leaves)
    # They are taken at every age of an episode, so that they differ.
    while len(examples) < np.clip(_EXAMPLE_BYTES // size, 2, _EXAMPLES):
        runner.reset()
        driver.change()
        while not runner.ended and runner.age < (7 * len(examples)) % _LONGEST_RUN:
            runner.step(driver(runner.observation))
        examples.append(copy.deepcopy(runner.observation))
    return Sight(
        leaves=leaves,
        camera=Camera.of(*pictures[0]) if pictures else None,
        examples=tuple(np.array([entry_at(one, leaf[0]) for one in examples]) for leaf in leaves),
        answers=np.array([function(one) for one in examples]),
    ).with_encoder(encoder)


def _blind_runner(world: World, rng: np.random.Generator) -> Runner:
    return Runner(dataclasses.replace(world, layout=_Blind(), memory=None), rng)


def _run(
    runner: Runner, driver: Driver, read: Callable[[Any], Array]
) -> tuple[list[Array], list[bool]]:
    """The frames of one run, and whether a violation ended in each."""
    runner.reset()
    driver.change()
    frames, flags = [read(runner.observation)], [False]
    while not (runner.ended or runner.age >= _LONGEST_RUN or sum(flags) >= _VIOLATIONS):
        flags.append(runner.step(driver(runner.observation)))
        frames.append(read(runner.observation))
    return frames, flags


def _frames(
    world: World, read: Callable[[Any], Array], count: int, spare: int, rng: np.random.Generator
) -> tuple[Array, Course]:
    """Up to ``spare`` more steps are spent on safe runs that are dropped."""
    runner = _blind_runner(world, rng)
    driver = Driver(runner.coding, world.policies, rng)
    first = _run(runner, driver, read)[0][0]
    count = min(count, _MOST_NUMBERS // first.size)
    frames, calm = np.empty((count, *first.shape), first.dtype), 0
    course: list[tuple[int, bool]] = []
    while (start := len(course)) < count:
        run, violations = _run(runner, driver, read)
        if not any(violations):
            if calm > _CALM_SHARE * start and runner.steps - start < spare:
                continue
            calm += len(run)
        frames[start : start + len(run)] = run[: count - start]
        course += [(start, flag) for flag in violations[: count - start]]
    episodes, flags = np.array(course).T
    if not (episodes[:-2] == episodes[2:]).any():
        raise TrainingError("no episode lasted two steps, so there is no motion to learn from")
    if not (frames[:: max(count // 500, 1)] != frames[0]).any():
        raise TrainingError("what the model would read of the observations never changes")
    return frames, Course(episodes, flags.astype(bool))


def learn_sight(
    world: World, given: Sight | None, effort: float, steps: float, rng: np.random.Generator
) -> Sight:
    """``given`` is the ``first_sight``, and ``steps`` the share of the usual steps to take."""
    torch.manual_seed(int(rng.integers(2**62)))
    count = max(round(_FRAMES * (steps * min(effort, 1.0)) ** 0.5), 1000)
    if given is not None:
        return _on_encoder(world, given, count, rng)
    picture, *more = pictures_in(space := world.env.observation_space)
    if more:
        raise InvalidInputError(
            f"the observation has {1 + len(more)} pictures: join them in one, or give encoder="
        )
    camera = Camera.of(*picture)

    def read(observation: Any) -> Array:
        return camera.read(observation).astype(np.float16)

    frames, course = _frames(
        world, read, count, round(_SPARE_STEPS * min(effort, 1.0) * steps**2), rng
    )
    fit = ConvolutionFit(frames)
    wanted = wanted_signals(fit.features(), course, rng)
    fit.run(wanted, course, max(round(_UPDATES * effort), 30), rng)
    return Sight(
        leaves=leaves_of(space),
        camera=camera,
        convolutions=fit.export(),
        readout=fit_readout(fit.features(), wanted, course, rng),
    )


def _on_encoder(world: World, given: Sight, count: int, rng: np.random.Generator) -> Sight:
    size = given.feature_count
    if size <= _FEW_FEATURES:
        return given
    mixing = None if size <= _MANY_FEATURES else rng.normal(size=(size, _MANY_FEATURES))

    def read(observation: Any) -> Array:
        features = given(observation)[:size]
        return np.asarray(features if mixing is None else features @ mixing)

    frames, course = _frames(world, read, count, 0, rng)
    require_finite(frames, "the encoder's answers")
    readout = fit_readout(frames, wanted_signals(frames, course, rng), course, rng)
    if mixing is not None:
        readout = np.vstack([mixing @ readout[:-1], readout[-1]])
    return dataclasses.replace(given, readout=readout)
