"""Keep Gymnasium's mountain car under a speed limit, with a model written by hand."""

import gymnasium as gym
import numpy as np

from latent_envs import LatentModel
from latent_envs.wrappers import LatentCBFFilter

LIMIT = 0.005
env = gym.make("MountainCarContinuous-v0")
model = LatentModel.from_functions(
    encode=lambda state: state[1:],  # z is the speed alone.
    context=lambda state: np.cos(3.0 * state[0]),  # The slope of the hill.
    drift=lambda z, slope: z - 0.0025 * slope,
    input_matrix=lambda z, slope: [[0.0015]],
    barriers=[lambda z: LIMIT - z[0], lambda z: LIMIT + z[0]],
    action_space=env.action_space,
    alpha=0.5,
    gamma=1e-8,  # The environment rounds its state to float32.
    example_state=[-0.5, 0.0],
)

for name, subject in {"unfiltered": env, "filtered": LatentCBFFilter(env, model)}.items():
    observation, fastest = subject.reset(seed=0)[0], 0.0
    for _ in range(150):
        observation = subject.step(np.copysign([0.5], observation[1]))[0]  # Pump the swing.
        fastest = max(fastest, abs(observation[1]))
    print(f"{name} top speed: {fastest:.6f}")
