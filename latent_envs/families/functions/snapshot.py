"""Tracing the user's functions of a model, as they are now."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from latent_envs.arrays import Floats
from latent_envs.errors import TracingError
from latent_envs.families.functions.braking import Braking
from latent_envs.families.functions.traced import TracedModel, TracedScalars
from latent_envs.families.functions.user_function import UserFunction
from latent_envs.models.certificate import Certificate, LatentFunction
from latent_envs.tracing.graph import Graph, require_graph
from latent_envs.tracing.rebinding import require_same, traceable
from latent_envs.tracing.terms import on_terms, record
from latent_envs.tracing.watch import Retracer

Snapshot = dict[str, tuple[TracedModel, TracedScalars]]
# Turns a user's function into what is called: its traceable copy, or itself.
Caller = Callable[[UserFunction], Callable[..., Any]]


def _shaped(value: Any, shape: tuple[int, ...] | None, name: str) -> Any:
    """``None`` asks for any vector, and ``()`` for one number."""
    try:
        array = np.atleast_1d(np.array(value, dtype=object))
    except ValueError as error:
        raise TracingError(f"{name} does not return an array: {error}") from error
    ragged = any(
        isinstance(item, list | tuple | np.ndarray) and np.ndim(item) for item in array.flat
    )
    fits = array.size == 1 if shape == () else array.shape == (shape or (array.size,))
    if ragged or not fits or not array.size:
        raise TracingError(f"{name} returns the shape {array.shape}")
    return array


def _graph(body: Callable[..., Any], name: str, *sizes: int) -> Graph:
    """Trace ``body(caller, *arguments)``, and compare the graph with it on points near and far."""
    graph = record(partial(body, lambda part: traceable(part.function, part.name)), *sizes)
    rng, shape = np.random.default_rng(0), (24, sum(sizes))
    points = rng.normal(size=shape) * np.geomspace(0.1, 30.0, shape[0])[:, None]
    rows = np.split(points, np.cumsum(sizes), axis=1)
    require_same(graph, partial(body, lambda part: part.raw), name, *rows[:-1])
    try:
        return require_graph(graph, name, None, None)
    except ValueError as error:
        raise TracingError(str(error)) from error


def _of_one(part: UserFunction, shape: tuple[int, ...] | None, size: int) -> Graph:
    return _graph(lambda call, z: _shaped(call(part)(z), shape, part.name), part.name, size)


def _terms(
    drift: UserFunction, inputs: UserFunction, count: int, call: Caller, z: Any, *held: Any
) -> Any:
    shapes = {drift: (len(z),), inputs: (len(z), count)}
    return [
        _shaped(call(part)(z.copy(), *map(_fresh, held)), shape, part.name)
        for part, shape in shapes.items()
    ]


def _fresh(context: Any) -> Any:
    return context.copy() if isinstance(context, np.ndarray | list | dict) else context


@dataclass(frozen=True)
class UserScalars(LatentFunction):
    """The least of several of the user's functions."""

    functions: tuple[UserFunction, ...]

    def __call__(self, latents: Floats) -> Floats:
        return np.asarray(self.parts(latents).min(axis=1))

    def parts(self, latents: Floats) -> Floats:
        values = [[function.scalar(z) for function in self.functions] for z in latents]
        return np.array(values).reshape(len(latents), len(self.functions))

    def traced(self, size: int) -> TracedScalars:
        graphs = [_of_one(part, (), size) for part in self.functions]
        return TracedScalars(record(lambda z: [on_terms(graph, z) for graph in graphs], size))


@dataclass(frozen=True)
class BrakingScalars(UserScalars):
    """The user's barriers with those that follow from their relative degrees."""

    derived: Retracer[TracedScalars] = field(repr=False)

    def parts(self, latents: Floats) -> Floats:
        return self.traced(latents.shape[1]).parts(latents)

    def traced(self, size: int) -> TracedScalars:
        return self.derived(size)


def derive(
    barriers: tuple[UserFunction, ...],
    degrees: tuple[int, ...],
    model: Any,
    certificate: Certificate,
    size: int,
) -> TracedScalars:
    terms = partial(_terms, model.drift, model.input_matrix, model.action_size)
    braking = Braking(_graph(terms, "the dynamics", size), model, certificate)
    return braking.derive([_of_one(part, (), size) for part in barriers], degrees)


def take_snapshot(model: Any, functions: Mapping[str, UserScalars], size: int) -> Snapshot:
    """For states of this size, the traced model with each kind of certificate's function."""
    encoder = _of_one(model.encoder, None, size)

    def terms(call: Caller, z: Any, x: Any) -> Any:
        held = () if model.context is None else (call(model.context)(x),)
        return _terms(model.drift, model.input_matrix, model.action_size, call, z, *held)

    traced = TracedModel(
        action_low=model.action_low,
        action_high=model.action_high,
        encoder=encoder,
        dynamics=_graph(terms, "the dynamics", len(encoder.outputs), size),
        hold_time=model.hold_time,
    )
    return {kind: (traced, item.traced(len(encoder.outputs))) for kind, item in functions.items()}
