"""The compiled monitors against the plain one."""

import gymnasium
import numpy as np
import pytest

from latent_envs import load_model
from latent_envs.control.step_check import StepCheck


@pytest.mark.parametrize(
    ("name", "kind", "reach"),
    [
        ("two-car", "barrier", [6, 6, 3, 1, 1, 3]),
        ("cartpole-3d", "barrier", [2, 1, 0.3, 1]),
        ("cartpole-3d", "lyapunov", [1, 0.5, 0.1, 0.3]),
    ],
)
def test_a_kernel_agrees_with_numpy(name, kind, reach):
    model, rng = load_model(name), np.random.default_rng(0)
    system, count = model.system, 500

    def push(state, rng):
        return 1.3 * system.sample_disturbances(rng, 1)[0]

    envs = gymnasium.make_vec(system.env_id, count, disturbance=push)
    starts = rng.uniform(-1, 1, (count, len(reach))) * reach
    states, _ = envs.reset(seed=0, options={"state": starts})
    actions = rng.uniform(-6, 6, (count, model.action_size)).astype(np.float32)
    following = envs.step(actions)[0]
    fast, plain = (StepCheck(model, model.certificates[kind]) for _ in range(2))
    assert fast._kernel is not None
    plain._kernel = None
    expected = plain.check_batch(states, actions, following)
    assert 0.1 < expected[0].mean() < 0.9
    np.testing.assert_allclose(fast.check_batch(states, actions, following), expected, atol=1e-11)
    rows = [fast.check(*row) for row in zip(states, actions, following, strict=True)]
    np.testing.assert_allclose(np.transpose(rows), expected, atol=1e-11)
