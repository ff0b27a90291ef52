from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import torch
from function_models import integrator, wall

from latent_envs.agents import AdversarialAgent, SafePolicy
from latent_envs.errors import InfeasibleError, InvalidInputError
from latent_envs.wrappers import LatentCBFFilter


def constant_module():
    layer = torch.nn.Linear(2, 2)
    torch.nn.init.zeros_(layer.weight)
    torch.nn.init.ones_(layer.bias)
    return layer


def vandal(observation):
    observation[:] = -100.0
    return 1.0, 1.0


@pytest.mark.parametrize(
    "policy",
    [
        vandal,
        constant_module(),
        SimpleNamespace(predict=vandal),
        SimpleNamespace(predict=np.ones_like),
        SimpleNamespace(predict=lambda x: (np.ones_like(x), None)),
        SimpleNamespace(predict=lambda x, deterministic: (np.ones_like(x), None)),
    ],
)
def test_any_kind_of_policy_is_shielded(policy):
    action, state = SafePolicy(policy, integrator(wall, size=2)).predict([0.9, 0.0])
    assert (action, state) == (pytest.approx([0.1, 1.0], abs=1e-6), None)


def test_a_recurrent_state_passes_through():
    policy = SimpleNamespace(predict=lambda x, **options: ([0.0], options["state"] + 1))
    assert SafePolicy(policy, integrator(wall)).predict([0.0], state=4)[1] == 5


def test_it_takes_the_same_steps_as_the_wrapper():
    bare, wrapped = (gymnasium.make("LatentTwoCar-v0") for _ in range(2))
    wrapped, attacker = LatentCBFFilter(wrapped), AdversarialAgent(bare, seed=0)
    shielded = SafePolicy(AdversarialAgent(bare, seed=0), "two-car")
    state, _ = bare.reset(seed=0)
    wrapped.reset(seed=0)
    for _ in range(200):
        expected, _, _, _, info = wrapped.step(attacker(state))
        state = bare.step(shielded(state))[0]
        assert np.array_equal(state, expected)
        assert shielded.last_result.status == info["filter_status"]


def test_errors_are_named():
    with pytest.raises(InvalidInputError, match="callable"):
        SafePolicy("ppo.zip", "two-car")
    with pytest.raises(InvalidInputError, match=r"action.*NaN"):
        SafePolicy(lambda x: [np.nan], integrator(wall))([0.0])
    with pytest.raises(InfeasibleError):
        SafePolicy(lambda x: [0.0], integrator(wall), on_infeasible="raise")([9.0])
