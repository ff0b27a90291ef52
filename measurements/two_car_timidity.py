"""How little the two-car filter interferes, judged against a dense search.

python measurements/two_car_timidity.py [--cases 500] [--episodes 1000]
"""

import argparse
import itertools

import gymnasium
import numpy as np
import qpsolvers
from two_car_reference import kernel, scene, spare_speed, states_at

from latent_envs import SafetyFilter
from latent_envs.agents import AdversarialAgent, ProportionalAgent
from latent_envs.models import TwoCarModel
from latent_envs.systems import TwoCar
from latent_envs.wrappers import LatentCBFFilter

DISTANCES = {"edge": (4.5, 4.5), "4.5-5 m": (4.5, 5.0), "5-7 m": (5.0, 7.0), "7-20 m": (7.0, 20.0)}
DISTRIBUTIONS = (*DISTANCES, "small actions", "attacks")


def draw_cases(name, cars, count, rng):
    """States and proposals: uniform actions at a range of distances, or one of two others."""
    states = states_at(rng, rng.uniform(*DISTANCES.get(name, (4.5, 7.0)), count))
    actions = rng.uniform(-cars.max_input, cars.max_input, (count, 3))
    if name == "small actions":
        actions *= 10 ** rng.uniform(-2.0, 0.0, (count, 1))
    if name == "attacks":
        env = gymnasium.make("LatentTwoCar-v0", **cars.constants)
        for index, attack in enumerate(("spinning", "tunnelling", "chasing")):
            actions[index::3] = AdversarialAgent(env, attack, seed=0)(states[index::3])
    return states, actions.astype(np.float32).astype(np.float64)


@kernel
def dense_search(view, proposal, found, limit, directions):
    """The distance to the nearest allowed action: 40 shells out to ``found``, then local steps.

    The condition is checked on a grid only, which errs in the search's favour.
    """
    best, size, trial = found.copy(), np.linalg.norm(found - proposal), np.empty(3)
    reach = size
    for shell in range(1, 41):
        for direction in directions:
            for index in range(3):
                wheel = proposal[index] + reach * shell / 40 * direction[index]
                trial[index] = min(max(wheel, -limit), limit)
            if spare_speed(view, trial, 128, 0.0) >= 0.0:
                best, size = trial.copy(), np.linalg.norm(trial - proposal)
                break
        if size < reach:
            break
    for index in range(len(directions)):
        stride = size * 0.5 * 0.002 ** (index / len(directions))
        trial = np.clip(best + stride * directions[index], -limit, limit)
        distance = np.linalg.norm(trial - proposal)
        if distance < size and spare_speed(view, trial, 128, 0.0) >= 0.0:
            best, size = trial, distance
    return size


def paper_answer(view, proposal, limit):
    wheels, offset, facing, other, allowed, _ = view
    inwards = offset.conjugate() / abs(offset)
    row = ((wheels[0] + 1j * wheels[1]) * facing * inwards).real
    bound, box = np.array([allowed - (other * inwards).real]), np.full(3, limit)
    return qpsolvers.solve_qp(
        np.eye(3), -proposal, -row[None], bound, lb=-box, ub=box, solver="daqp"
    )


def measure(name, dt, count, seed=0):
    """For each case that a figure applies to: passed or not, the ratio, and the gap to the QP."""
    cars, rng = TwoCar(dt=dt), np.random.default_rng(seed)
    states, proposals = draw_cases(name, cars, count, rng)
    result = SafetyFilter(TwoCarModel.derive(cars))(states, proposals)
    directions = rng.normal(size=(2000, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    passed, ratios, gaps = [], [], []
    for state, proposal, sent in zip(states, proposals, result.action.astype(float), strict=True):
        view, change = scene(cars, state), np.linalg.norm(sent - proposal)
        if spare_speed(view, proposal, 2000) >= 1.0:
            passed.append(change == 0.0)
        if change > 0.0:
            ratios.append(change / dense_search(view, proposal, sent, cars.max_input, directions))
            answer = paper_answer(view, proposal, cars.max_input)
            if spare_speed(view, answer, 2000) >= -1e-7:
                gaps.append(np.linalg.norm(sent - answer))
    return np.array(passed), np.array(ratios), np.array(gaps), np.mean(result.status == "backup")


def goal_distances(dt, episodes):
    """Where the filtered proportional agent is after 10 s."""
    env = gymnasium.make("LatentTwoCar-v0", dt=dt, max_episode_steps=round(10.0 / dt))
    env = LatentCBFFilter(env)
    agent, distances = ProportionalAgent(env), []
    for seed in range(episodes):
        observation, truncated = env.reset(seed=seed)[0], False
        while not truncated:
            observation, _, _, truncated, _ = env.step(agent(observation))
        distances.append(np.hypot(*observation[:2]))
    return np.array(distances)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=500, help="for each row")
    parser.add_argument("--episodes", type=int, default=1000)
    options = parser.parse_args()
    print("dt     cases          passed (of)    within 1.5x (of)  90th pct  QP gap (of)     backup")
    for dt, name in itertools.product((0.005, 0.02, 0.1), DISTRIBUTIONS):
        passed, ratios, gaps, backup = measure(name, dt, options.cases)
        print(
            f"{dt:<6} {name:<14} {passed.mean():6.1%} ({len(passed):4})  "
            f"{np.mean(ratios <= 1.5):6.1%} ({len(ratios):4})     "
            f"{np.quantile(ratios, 0.9):<8.2f}  "
            f"{gaps.max(initial=0.0):.1e} ({len(gaps):4})  {backup:.1%}",
            flush=True,
        )
    if options.episodes:
        distances = goal_distances(0.02, options.episodes)
        print(
            f"proportional agent within 0.5 m of the goal: {np.mean(distances <= 0.5):.1%} of "
            f"{len(distances)} episodes; furthest {distances.max():.2f} m"
        )


if __name__ == "__main__":
    main()
