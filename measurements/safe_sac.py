"""SAC learns to run behind the rollout filter, on HalfCheetah with a speed limit.

python measurements/safe_sac.py [--steps N]
"""

import argparse
import time

import gymnasium as gym
import numpy as np
from any_environment import SAFE, play
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv
from task_policies import HORIZONS, make_sac

from latent_envs.tasks.safety import Safety
from latent_envs.wrappers import RolloutFilter

NAME, COPIES, BLOCK = "HalfCheetah-v5", 10, 20_000
LIMIT = SAFE[NAME]["x_velocity"][1]


def guarded():
    return RolloutFilter(gym.make(NAME), safe=SAFE[NAME])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=200_000)
    agent = make_sac(DummyVecEnv([lambda: Monitor(guarded())] * COPIES), **HORIZONS[NAME])
    speeds = []

    def watch(values, _):
        speeds.extend(info["x_velocity"] for info in values["infos"])
        return True

    for _ in range(parser.parse_args().steps // BLOCK):
        agent.learn(BLOCK, callback=watch, reset_num_timesteps=False)
        earned = np.mean([episode["r"] for episode in agent.ep_info_buffer][-COPIES:])
        print(
            f"{len(speeds):,} steps, {sum(speed > LIMIT for speed in speeds)} over the limit, "
            f"top speed {max(speeds):.4f}, return {earned:.0f}, {time.process_time():.0f} s of CPU",
            flush=True,
        )

    def policy(observation):
        return agent.predict(observation, deterministic=True)[0]

    print("without exploration noise:", play(guarded(), policy, Safety.parse(SAFE[NAME]), 10))


if __name__ == "__main__":
    main()
