"""Sontag's formula steadies ż = sin z + u, and the Lyapunov filter allows for the held action."""

import numpy as np
from gymnasium.spaces import Box

from latent_envs import LatentModel, SafetyFilter
from latent_envs.control import sontag_action

model = LatentModel.from_functions(
    encode=lambda state: state,
    drift=np.sin,
    input_matrix=lambda z: [[1.0]],
    lyapunov=lambda z: z @ z,
    rho=1.0,
    action_space=Box(-3.0, 3.0, (1,)),
    time="continuous",
    dt=0.05,
)
shield, state = SafetyFilter(model, kind="lyapunov"), np.array([2.0])
for _ in range(100):
    state = model.predict(state, shield(state, sontag_action(model, state)).action)
print(f"z after 5 s: {state[0]:.6f}")
