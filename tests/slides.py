"""The corridor as a picture of a bar, and recovery models with random weights that read it."""

import gymnasium
import numpy as np
from corridors import Corridor
from gymnasium.spaces import Box, Dict

from latent_envs import Certificate
from latent_envs.families.recovery.camera import Camera, Convolutions
from latent_envs.families.recovery.model import RecoveryBarrier, RecoveryModel
from latent_envs.families.recovery.network import ReluNetwork
from latent_envs.families.recovery.sight import Sight
from latent_envs.spaces import leaves_of, pictures_in

FORMS = {"grey": (10, 24), "last": (10, 24, 3), "first": (3, 10, 24), "dict": (10, 24, 3)}


class Slide(Corridor):
    """It paints every picture into the same array. The ``"vector"`` form reuses one too."""

    def __init__(self, form="last", width=0.5):
        super().__init__(width)
        self.form = form
        self.shown = np.zeros(1) if form == "vector" else np.zeros(FORMS[form], np.uint8)
        if form != "vector":
            self.observation_space = Box(0, 255, FORMS[form], np.uint8)
        if form == "dict":
            self.observation_space = Dict(pixels=self.observation_space, x=Box(-9, 9, (1,), float))

    def _seen(self):
        place = 11.5 + 10.0 * self.x.clip(-1.0, 1.0)
        bar = 255 - 200 * np.clip(2.0 - abs(np.arange(24) - place), 0.0, 1.0)
        bar = bar[:, None] if self.form in ("last", "dict") else bar
        self.shown[:] = self.x if self.form == "vector" else bar
        return {"pixels": self.shown, "x": self.x.copy()} if self.form == "dict" else self.shown

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed, options=options)
        return self._seen(), {}

    def step(self, action):
        _, *rest = super().step(action)
        return self._seen(), *rest


gymnasium.register("Slide-v0", "slides:Slide", max_episode_steps=30, disable_env_checker=True)


def random_sight(space):
    rng, camera = np.random.default_rng(0), Camera.of(*pictures_in(space)[0])
    channels = camera.small_shape[2]
    layer = rng.normal(size=(16 * channels + 1, 2)).astype(np.float32)
    convolutions = Convolutions(colour=np.ones(channels), layers=(layer,))
    readout = rng.normal(size=(convolutions.size + 1, 2))
    return Sight(leaves=leaves_of(space), camera=camera, convolutions=convolutions, readout=readout)


def random_model(sight=None, history=3, domain=None, **fields):
    """Its barrier depends on every entry of the state, and its filter lets every action pass."""
    rng, size = np.random.default_rng(1), (1 if sight is None else sight.size) * history
    size += history - 1 + fields.get("delay", 0)
    fields = {"action_low": np.float32([-1]), "action_high": np.float32([1]), **fields}
    actions = 3 if "choices" in fields else 1

    def network(inputs, outputs, bias):
        matrix = 0.1 * rng.normal(size=(inputs, outputs))
        return ReluNetwork.from_layers([(matrix, np.full(outputs, bias))])

    model = RecoveryModel(
        state_from="observation",
        scaling=[np.zeros(size), np.ones(size)],
        encoder=network(size, 1, 10.0),
        predictor=network(1 + actions, 4, 10.0),
        backup=network(size, actions, 0.0),
        sight=sight,
        history=history,
        **fields,
    )
    barrier = {"kind": "barrier", "function": RecoveryBarrier(margin=2.0), "domain": domain}
    levels = {"attractive_level": 1.0, "invariant_level": 1.0, "conditional": True}
    return model.with_certificates(
        Certificate(gamma=50.0, lipschitz=1.0, rate=1.0, **barrier, **levels)
    )
