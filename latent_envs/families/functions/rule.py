"""Runs a traced model's kernel, and leaves to the general filter what that cannot settle."""

from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from latent_envs.arrays import Array, Floats, as_rows
from latent_envs.control.general import GeneralRule
from latent_envs.errors import InvalidInputError
from latent_envs.families.functions import kernels
from latent_envs.families.functions.kernels import DEFERRED, filter_one, locate, slack
from latent_envs.families.functions.traced import TracedModel, TracedScalars
from latent_envs.models import Certificate
from latent_envs.models.rule import CHANGED, PASSED, UNCERTIFIED, Condition, Rule, Slack
from latent_envs.tracing.calculus import along, directional, jacobian
from latent_envs.tracing.graph import Graph
from latent_envs.tracing.terms import on_terms, record

# In a proved certificate's details: actions of which one meets the condition at each state.
BACKUPS = "backup_actions"
# Gives the traced model and its function for states of a size, as they are now, if there are any.
Source = Callable[[int], tuple[TracedModel, TracedScalars] | None]


def field_of(model: TracedModel) -> Graph:
    """(z, x, u) ↦ ż, or z⁺."""

    def field(z: Any, x: Any, u: Any) -> Any:
        values = on_terms(model.dynamics, z, x)
        return values[: len(z)] + values[len(z) :].reshape(len(z), -1) @ u

    return record(field, len(model.encoder.outputs), model.state_size, model.action_size)


def slopes_of(graph: Graph) -> Graph:
    """The length of each output's gradient."""
    size, gradients = graph.inputs, jacobian(graph, graph.inputs)
    return record(
        lambda z: [reduce(np.hypot, row, 0.0) for row in on_terms(gradients, z).reshape(-1, size)],
        size,
    )


@lru_cache(maxsize=32)
def pack_tables(model: TracedModel, function: TracedScalars, certificate: Certificate) -> Floats:
    """The array that the kernels read."""
    size, sign = len(model.encoder.outputs), 1.0 if certificate.kind == "barrier" else -1.0
    if function.graph.inputs != size:
        raise InvalidInputError(f"the {certificate.kind} function does not take {size} values")
    if certificate.domain is not None and certificate.domain.normals.shape[1] != model.state_size:
        raise InvalidInputError(f"the domain is not one of states of the size {model.state_size}")
    values, field = record(lambda z: sign * on_terms(function.graph, z), size), field_of(model)
    rates = directional(values, size)
    first = record(lambda v: [f := on_terms(field, v), on_terms(rates, v[:size], f)], field.inputs)

    def second(v: Any) -> Any:
        return [on_terms(first, v), along(first, v, on_terms(field, v)), on_terms(values, v[:size])]

    flows = [field] * 2 if model.dt is None else [first, record(second, field.inputs)]
    graphs = [graph.packed for graph in (model.encoder, values, slopes_of(values), field, *flows)]
    count = len(values.outputs)
    groups = range(count) if function.groups is None else function.groups
    start = kernels.HEADER + 2 * model.action_size + count
    header = [
        *(model.state_size, size, model.action_size, count, model.dt or 0.0, certificate.rate),
        *(certificate.lipschitz, certificate.gamma * (sign > 0.0), function.groups is not None),
        *(model.action_low.dtype == np.float32, sign),
        np.inf if certificate.vacuous else sign * certificate.invariant_level,
        *(start + np.cumsum([0, *map(len, graphs[:-1])])),
    ]
    parts = (header, model.action_low, model.action_high, groups, *graphs)
    return np.concatenate([np.asarray(part, np.float64) for part in parts])


def bounded_slack(data: Floats, state: Floats, *, finest: bool = False) -> Slack:
    """The kernel's condition at one state, for the general filter."""
    work, size = data.copy(), int(data[kernels.ACTIONS])
    scratch = locate(work, np.array(state))[1]

    def rows(actions: Floats, pieces: int) -> Floats:
        found = np.empty((len(actions), 2 * int(data[kernels.PARTS])))
        for action, out in zip(np.array(actions, np.float64, order="C"), found, strict=True):
            slack(work, scratch, action, pieces, out)
        return found

    # Stiff dynamics need short pieces before any bound is found.
    middle = data[kernels.HEADER :][: 2 * size].reshape(2, size).mean(axis=0, keepdims=True)
    pieces = next((n for n in (16, 128, 1024) if np.isfinite(rows(middle, n)).any()), 16)
    return lambda actions: rows(actions, 4096 if finest else pieces)


def traced_condition(
    data: Floats, certificate: Certificate, state: Floats, *, inside: bool
) -> Condition:
    """With the best of the actions that a proof has left, as the backup. It is checked too."""
    coarse, size = bounded_slack(data, state), int(data[kernels.ACTIONS])
    if not (inside and certificate.details.get(BACKUPS)):
        return Condition(inside, coarse)
    actions = as_rows(certificate.details[BACKUPS], size, BACKUPS)[0]
    finest = bounded_slack(data, state, finest=True)
    for bound in (coarse, finest):
        least = np.nan_to_num(bound(actions).min(axis=1), nan=-np.inf)
        if least.max() >= 0.0:
            break
    return Condition(inside, coarse, actions[least.argmax()], finest)


class TracedRule(Rule):
    def __init__(self, model: Any, certificate: Certificate, source: Source) -> None:
        super().__init__(certificate)
        self._source, self._general = source, GeneralRule(model, certificate, "auto", "exact")
        self._domain = certificate.domain
        self._traced: Any = None
        self._data = np.empty(0)

    def _tables(self, size: int) -> Floats | None:
        traced = self._source(size)
        if traced is not None and traced is not self._traced:
            self._traced, self._data = traced, pack_tables(*traced, self._certificate)
        return None if traced is None else self._data

    def contains(self, state: Floats) -> bool:
        data = self._tables(len(state))
        if data is None or self._domain is not None or not np.isfinite(state).all():
            return super().contains(state)
        return locate(data.copy(), state)[0] == PASSED

    def apply(self, state: Floats, proposal: Array, action: Array) -> int:
        data = self._tables(len(state))
        code = DEFERRED if data is None else filter_one(data, state, proposal, action)
        if code == DEFERRED:
            return self._general.apply(state, proposal, action)
        if self._domain is not None and code >= 0 and not self._domain.contains(state):
            return UNCERTIFIED + (code & CHANGED)
        return code
