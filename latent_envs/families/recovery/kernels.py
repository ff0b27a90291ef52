"""The networks of a recovery model, compiled.

numba spends a quarter of a microsecond on each array that it is given, so ``pack`` puts a whole
model into one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from latent_envs.arrays import Array, Floats
from latent_envs.compiled import compiled
from latent_envs.families.recovery.network import ReluNetwork
from latent_envs.serialise import read_only

# Features are linear up to about this many standard deviations, and logarithmic beyond.
_KNEE = 3.0
# The predictor's first outputs: two estimates of the next barrier, and how familiar the step is.
ESTIMATES = 3


class Tables(NamedTuple):
    """Views into a packed model. A network is its float32 weights and its sizes."""

    scaling: Floats
    bounds: Floats
    discrete: bool
    encoder: tuple[Array, Array]
    predictor: tuple[Array, Array]
    backup: tuple[Array, Array]


def pack(
    scaling: Floats, bounds: Floats, discrete: bool, networks: Sequence[ReluNetwork]
) -> Floats:
    """The length of each part, and then the parts, each padded to whole 8-byte words."""
    parts = [scaling.ravel(), bounds.ravel(), np.array([float(discrete)])]
    for network in networks:
        padded = np.append(network.weights, np.zeros(len(network.weights) % 2, np.float32))
        parts += [padded.view(np.float64), network.sizes.astype(np.float64)]
    ends = np.cumsum([len(parts) + 1, *map(len, parts)]).astype(np.float64)
    data: Floats = read_only(np.concatenate([ends, *parts]))
    return data


@compiled
def _part(data: Floats, index: int) -> Floats:
    return data[int(data[index]) : int(data[index + 1])]


@compiled
def unpack(data: Floats) -> Tables:
    return Tables(
        _part(data, 0).reshape((2, -1)),
        _part(data, 1).reshape((2, -1)),
        _part(data, 2)[0] > 0.0,
        (_part(data, 3).view(np.float32), _part(data, 4)),
        (_part(data, 5).view(np.float32), _part(data, 6)),
        (_part(data, 7).view(np.float32), _part(data, 8)),
    )


@compiled
def forward(network: tuple[Array, Array], inputs: Array, outputs: int) -> Array:
    """The first ``outputs`` of a ``ReluNetwork`` on one input; all of them if that is 0."""
    weights, sizes = network
    start, values = 0, inputs
    for layer in range(len(sizes) - 1):
        count, width = int(sizes[layer]), int(sizes[layer + 1])
        kept = outputs if outputs and layer == len(sizes) - 2 else width
        end = start + count * width
        sums = weights[end : end + kept].copy()
        for index in range(count):
            value = values[index]
            # A NaN goes on, so that it shows in the result.
            if layer == 0 or not value <= 0.0:
                row = weights[start + index * width : start + index * width + kept]
                for unit in range(kept):
                    sums[unit] += value * row[unit]
        start, values = end + width, sums
    return values


@compiled
def state_features(scaling: Floats, state: Array) -> Array:
    """The state less ``scaling[0]``, over ``scaling[1]``, with far values drawn in."""
    features = np.empty(len(state), np.float32)
    for index in range(len(state)):
        scaled = (state[index] - scaling[0, index]) / (scaling[1, index] * _KNEE)
        features[index] = _KNEE * math.asinh(scaled)
    return features


def state_feature_rows(scaling: Floats, states: Array) -> Array:
    """``state_features`` for training."""
    centre, spread = scaling.astype(np.float32)
    return np.asarray(_KNEE * np.arcsinh((states - centre) / (spread * _KNEE)), np.float32)


@compiled
def write_action_features(bounds: Floats, discrete: bool, action: Array, features: Array) -> None:
    """A box is scaled to [−1, 1], and each discrete entry is one-hot."""
    features[:], start = 0.0, 0
    for index in range(len(action)):
        low, high = bounds[0, index], bounds[1, index]
        value = min(action[index], high) if action[index] > low else low
        if discrete:
            features[start + int(value - low)] = 1.0
            start += int(high - low) + 1
        elif high > low:
            features[index] = 2.0 * (value - low) / (high - low) - 1.0


@compiled
def action_feature_rows(bounds: Floats, discrete: bool, actions: Array, size: int) -> Array:
    features = np.empty((len(actions), size), np.float32)
    for row in range(len(actions)):
        write_action_features(bounds, discrete, actions[row], features[row])
    return features


@compiled
def decode_action(tables: Tables, outputs: Array, action: Array) -> None:
    """Write the action that the backup's outputs stand for: before the tanh, or scores."""
    start = 0
    for index in range(len(action)):
        low, high = tables.bounds[0, index], tables.bounds[1, index]
        if tables.discrete:
            count = int(high - low) + 1
            action[index] = low + np.argmax(outputs[start : start + count])
            start += count
        else:
            value = low + 0.5 * (math.tanh(outputs[index]) + 1.0) * (high - low)
            action[index] = min(value, high) if value > low else low


@compiled
def noisy_backup(data: Floats, state: Floats, noise: Floats) -> Floats:
    """The backup's action, with ``noise`` added to its outputs."""
    tables = unpack(data)
    action = np.empty(tables.bounds.shape[1])
    outputs = forward(tables.backup, state_features(tables.scaling, state), 0)
    decode_action(tables, outputs + noise, action)
    return action


@compiled
def backup_rows(data: Floats, states: Floats) -> Floats:
    tables = unpack(data)
    actions = np.empty((len(states), tables.bounds.shape[1]))
    for row in range(len(states)):
        features = state_features(tables.scaling, states[row])
        decode_action(tables, forward(tables.backup, features, 0), actions[row])
    return actions


@compiled
def predictor_outputs(tables: Tables, latent: Array, action: Array, outputs: int) -> Array:
    inputs = np.empty(int(tables.predictor[1][0]), np.float32)
    inputs[: len(latent)] = latent
    write_action_features(tables.bounds, tables.discrete, action, inputs[len(latent) :])
    return forward(tables.predictor, inputs, outputs)


@compiled
def encode_rows(data: Floats, states: Floats) -> Floats:
    tables = unpack(data)
    latents = np.empty((len(states), int(tables.encoder[1][-1])))
    for row in range(len(states)):
        latents[row] = forward(tables.encoder, state_features(tables.scaling, states[row]), 0)
    return latents


@compiled
def predict_rows(data: Floats, states: Floats, actions: Floats) -> Floats:
    tables, latents = unpack(data), encode_rows(data, states)
    for row in range(len(states)):
        latents[row] += predictor_outputs(tables, latents[row], actions[row], 0)[ESTIMATES:]
    return latents
